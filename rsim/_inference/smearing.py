"""A log-normal's step from its median to its mean: Duan's estimate, the mean of ``exp(residual)``
over the rows that are not outliers, with the residuals stretched to each row's own dispersion."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rsim._estimation.dispersion.model import Dispersion
from rsim._estimation.sampling.source import Source
from rsim._inference.loading import Loading, SegmentLoading, Segments, Smearing
from rsim._inference.parameters import Parameters
from rsim._inference.rows import RowResults, block_of
from rsim._native.records import Rows
from rsim._typing import Floats

# The dispersions at which the step is tabulated.
N_DISPERSIONS = 9
# The sweeps that share the steps out among the columns.
N_SWEEPS = 6
# No residual counts for more than this, so that its exponential can be squared.
LARGEST_RESIDUAL = 300.0


def smeared(parameters: Parameters, source: Source, sample: Rows) -> Loading:
    """The loading. How it varies is judged on the sample, and its level on all the rows."""
    loading = Loading()
    if (dispersion := parameters.dispersion) is not None:
        results = RowResults.of(parameters, sample)
        smearing = _by_dispersion(dispersion, results)
        if parameters.terms.items[0].in_index:
            loading = Loading(smearing=smearing)
        else:
            loading = Loading(parts=_by_columns(smearing, results))
    volume, total, square = source.total(partial(_sums, replace(parameters, loading=loading)))
    if not 0 < total < math.inf:
        return loading
    variance = float(square / total / total - (1 + 1 / parameters.gamma) / volume)
    variance = variance if 0 < variance < math.inf else 0.0
    return replace(loading, level=math.log(total / volume), variance=variance)


def _sums(parameters: Parameters, rows: Rows) -> Floats:
    """The quiet rows say most of the level."""
    results = RowResults.of(parameters, rows)
    volume = results.judged.volume * ~results.outliers
    ratios = np.exp(np.minimum(results.errors - results.load, LARGEST_RESIDUAL))
    return np.array([volume.sum(), volume @ ratios, volume @ (ratios * ratios)])


def _by_dispersion(dispersion: Dispersion, results: RowResults) -> Smearing:
    assert results.dispersions is not None
    volume = results.volume * ~results.outliers + 1e-300
    errors = np.where(results.outliers, 0.0, results.errors)
    knots = np.unique(np.exp(np.linspace(dispersion.low, dispersion.high, N_DISPERSIONS)))
    # The quiet rows decide the link, which may miss the noisy ones. A clear miss is made up here.
    hats = np.array([np.interp(results.dispersions, knots, unit) for unit in np.eye(len(knots))])
    sizes = hats @ volume + 1e-100
    misses = hats @ (volume * errors) / sizes
    noise = hats @ (volume * results.precision * errors**2) / sizes**2
    misses *= np.maximum(1 - noise / (misses**2 + 1e-300), 0)
    errors = (errors - misses @ hats) / np.sqrt(results.dispersions)
    ratios = np.exp(np.minimum(np.outer(np.sqrt(knots), errors), LARGEST_RESIDUAL))
    return Smearing(dispersion, knots, misses + np.log(ratios @ volume / volume.sum()))


def _by_columns(smearing: Smearing, results: RowResults) -> tuple[SegmentLoading, ...]:
    """The sum over the dispersion's columns that comes nearest to the steps. Without a link, that
    keeps a prediction a product of one factor for each column."""
    block, weights = block_of(results.rows), results.judged.volume
    fit, every = results.a - results.offset, []
    for margin in (term.margins[0] for term in smearing.dispersion.terms):
        if margin.knots is None:
            every.append(Segments("factor", margin.column, np.arange(margin.size - 1.0)))
        else:
            every.append(Segments("number", margin.column, margin.knots))
        if margin.flag >= 0 and not any((s.by, s.column) == ("number", margin.flag) for s in every):
            every.append(Segments("number", margin.flag, np.arange(2.0)))
    left = smearing.shift(block, fit)
    left -= np.average(left, None, weights)
    shifts = [np.zeros(len(segments.knots)) for segments in every]
    for _ in range(N_SWEEPS):
        for segments, own in zip(every, shifts, strict=True):
            sums, sizes = segments.sums(block, np.array([weights * left, weights]), (1, 1))
            own += (step := sums / (sizes + 1e-300))
            left -= segments.at(step, block, fit)
    return tuple(SegmentLoading(s, own, 0 * own) for s, own in zip(every, shifts, strict=True))
