"""The published procedure takes a dummy for each level, and no offset. These adapters let the rest
of the package give it the model's own rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rsim._data.design import Encoding
from rsim._estimation.sampling.sample import Sample
from rsim._estimation.sampling.source import InMemory, OneBlock, Source
from rsim._inference.rows import block_of
from rsim._native.records import Rows, as_floats
from rsim._paper.influence import PublishedInfluence
from rsim._paper.trimming import Trimming
from rsim._typing import Floats


def with_dummies(rows: Rows, encoding: Encoding) -> Rows:
    """The rows with dummies for their codes, and with the offset taken from y."""
    return Rows(encoding.dummies(block_of(rows)), rows.target, *rows[2:5])


def source_with_dummies(source: Source, encoding: Encoding) -> InMemory:
    """All the rows as the procedure takes them. It needs them in memory."""
    if isinstance(source, OneBlock):
        return InMemory(with_dummies(source.rows, encoding))
    assert isinstance(source, InMemory)
    return InMemory(with_dummies(source.rows, encoding), source.workers)


def with_codes(rows: Rows, sample: Sample, source: Source) -> Rows:
    """The sample's rows, with the numbers and codes that they have in the source."""
    assert isinstance(source, InMemory | OneBlock)
    originals = np.empty(len(rows.y), np.intp)
    originals[sample.merged_into] = sample.members
    own = source.rows.take(originals)
    return rows._replace(x=own.x, codes=own.codes)


@dataclass(frozen=True, eq=False)
class CodedTrimming:
    """The trimming rule, for rows with codes."""

    rule: Trimming
    encoding: Encoding

    def __call__(self, rows: Rows) -> Floats:
        return self.rule(self._coded(rows))

    def distance(self, rows: Rows) -> Floats:
        return self.rule.distance(self._coded(rows))

    def _coded(self, rows: Rows) -> Rows:
        return rows._replace(x=as_floats(self.encoding.dummies(block_of(rows))))


@dataclass(frozen=True, eq=False)
class CodedInfluence:
    """The influence of points that have codes."""

    influence: PublishedInfluence
    encoding: Encoding

    def on_coef(self, points: Rows) -> Floats:
        return self.influence.on_coef(with_dummies(points, self.encoding))

    def on_link(self, points: Rows, u: Floats) -> tuple[Floats, Floats, Floats]:
        return self.influence.on_link(with_dummies(points, self.encoding), u)
