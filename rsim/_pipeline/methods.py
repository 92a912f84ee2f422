"""The estimators that `method` names. This is the only place that tells them apart."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from rsim._data.design import Encoding
from rsim._estimation.estimate import estimate
from rsim._estimation.growth.offers import Plan
from rsim._estimation.objective.plain import Earlier
from rsim._estimation.sampling.folds import Split
from rsim._estimation.sampling.sample import REFIT_ROWS, SAMPLE_ROWS, Sample
from rsim._estimation.sampling.source import InMemory, OneBlock, Source
from rsim._estimation.settings import Settings
from rsim._inference.diagnostics import find_warnings
from rsim._inference.parameters import Parameters
from rsim._inference.penalised import PenalisedInference
from rsim._inference.protocols import Inference, Result
from rsim._paper.dummies import source_with_dummies
from rsim._paper.procedure import PUBLISHED_REFIT_ROWS, PUBLISHED_ROWS, fit_published
from rsim._terms.terms import Terms

Held = InMemory | OneBlock


class Task(NamedTuple):
    """What an estimator is given."""

    source: Source
    sample: Sample
    encoding: Encoding
    settings: Settings
    folds: list[Split] | None
    announce: Callable[[str], None]  # is told of each stage as it begins
    earlier: Parameters | None  # the model from which a refit starts


class Method(NamedTuple):
    """An estimator, and the working sample that it needs."""

    fit: Callable[[Task], tuple[Result, Inference, tuple[str, ...]]]  # the last are its warnings
    sampled: Callable[[Held, Encoding], Held]  # the rows from which its sample is drawn
    sample_rows: int
    refit_rows: int


def _fit_penalised(task: Task) -> tuple[Result, Inference, tuple[str, ...]]:
    source, sample, encoding, settings, folds, announce, earlier = task
    terms = Terms.of(encoding, settings.smooth or (), settings.directions)
    start = None if earlier is None else Earlier(earlier.terms, earlier.fit)
    plan = Plan.of(encoding, terms, settings, start.terms if start else None)
    found = estimate(source, sample, terms, plan, settings, folds, announce, start)
    announce("finishing")
    return found, PenalisedInference(found), find_warnings(found, encoding, solved=found)


def _fit_published(task: Task) -> tuple[Result, Inference, tuple[str, ...]]:
    source, sample, encoding, settings, folds, announce, _ = task
    found = fit_published(source, sample, encoding, settings, folds, announce)
    announce("finishing")
    return found, found, find_warnings(found, encoding)


METHODS = {
    "auto": Method(_fit_penalised, lambda source, _: source, SAMPLE_ROWS, REFIT_ROWS),
    "paper": Method(_fit_published, source_with_dummies, PUBLISHED_ROWS, PUBLISHED_REFIT_ROWS),
}
