"""The families that the response's values allow, and the one of them that its residuals prefer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rsim._estimation.family.exposure import tally_values, with_exposures
from rsim._estimation.family.rough import rough_fit, rough_rates
from rsim._estimation.sampling.sample import ROUGH_ROWS, SAMPLE_ROWS, draw_sample, evenly, stack
from rsim._estimation.sampling.source import Source
from rsim._estimation.settings import Settings
from rsim._native.records import Rows
from rsim._warnings import warn
from rsim.families._comparison import Responses, compare, needs_logarithm
from rsim.families._families import as_family
from rsim.families._mean_law import or_ones

# Another family must gain this much log-likelihood over the first. On counts with no zeros the
# laws of amounts do nearly as well, are quicker and allow any dispersion, so there the laws of
# counts have a handicap for each row.
LEAST_GAIN = 2.0
HANDICAPS = {"poisson": 0.02, "negbinomial": 0.025}


def choose_family(
    source: Source, mean_frequency: float, settings: Settings, has_classes: bool
) -> Settings:
    """The settings, with the best family and the runner-up. The rows hold `y` as it was given."""
    if has_classes:
        return replace(settings, family=as_family("binomial"))
    values = tally_values(source)
    names = values.families(allow_strays=settings.robust and not settings.balance)
    if len(names) > 1 and names[0] not in ("binomial", "tweedie"):
        # With many zeros, the events are what tells the families apart.
        size = min(ROUGH_ROWS / (1 - values.zero / values.weight), SAMPLE_ROWS)
        rows = _thinned(draw_sample(source, 0, mean_frequency, int(size)).rows)
        if values.counts_per_frequency:
            rows = with_exposures(rows)
        if np.ptp(rows.y) > 0 and rows.y.max() > 0:
            names = _ranked(names, rows, settings.robust)
    family, runner_up = as_family(names[0]), names[1] if len(names) > 1 else None
    if family._support != "real" and (strays := values.negative + values.zero * family._logged):
        fault = "zero or negative" if family._logged else "negative"
        warn(
            f"y is {fault} in {strays / values.weight:.2%} of the rows, but the others follow the "
            f"{family.name} family, so those were taken for {'outliers' if family._logged else '0'}"
            ". If they are real, name a family: 'tweedie' takes zeros, and 'gaussian' any number."
        )
    return replace(settings, family=family, runner_up=runner_up)


def _thinned(rows: Rows) -> Rows:
    """Few zeros and few other rows, each with the weight of those that it stands for."""
    parts = []
    for part in (rows.take(rows.y == 0), rows.take(rows.y != 0)):
        if len(part.y):
            few = evenly(part, ROUGH_ROWS)
            parts.append(few._replace(frequency=few.counts * part.counts.sum() / few.counts.sum()))
    return stack(parts)


def _ranked(names: list[str], rows: Rows, robust: bool) -> list[str]:
    """The families, the best first."""
    precision, offset = or_ones(rows.precision, rows.y), rows.offset
    weights = rows.counts * precision
    exposure = (
        np.ones(len(rows.y)) if offset is None else np.exp((offset - offset.max()).clip(-200))
    )
    events = rows.y > 0
    if "lognormal" in names:
        logs = np.log(np.where(events, rows.y / exposure, np.median(rows.y / exposure)))
        mean = exposure * np.exp(rough_fit(rows, logs, weights))
    else:
        mean = exposure * rough_rates(rows._replace(y=rows.y * events), exposure, weights)
    responses = added = Responses(rows.y, mean, precision, rows.counts)
    scores = compare(names, responses, robust)
    if offset is not None and "gaussian" in names:  # which adds the offset to y itself
        added = responses._replace(
            mean=offset + rough_fit(rows, rows.target, weights, is_log=False)
        )
        scores |= compare(["gaussian"], added, robust)
    if "gaussian" in names and needs_logarithm(added):
        names = [name for name in names if name != "gaussian"]
    n_events = float(rows.counts @ events)

    def merit(name: str) -> float:
        handicap = HANDICAPS.get(name, 0.0) if "lognormal" in names else 0.0
        gain = float(rows.counts @ scores[name]) / n_events - handicap
        return gain - LEAST_GAIN * (name != names[0]) / max(int(events.sum()), n_events)

    return sorted(names, key=merit, reverse=True)
