"""From the robust fit to means, and how their total compares with the observed one.

Totals are in money: a row counts as often as it occurs, times the observations that it averages.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from rsim._estimation.sampling.source import Source
from rsim._inference.balance import Balance, balanced
from rsim._inference.parameters import Parameters
from rsim._inference.rows import RowResults
from rsim._inference.smearing import smeared
from rsim._native.records import Rows
from rsim._typing import Floats

# A fitted total that is further than this from the observed one gets a warning.
TOLERATED = 0.1
# One response gets a warning if it raises every balanced price by this share, and exceeds its own
# fitted value by this many average ones. In a short table, any row may do the first.
HEAVY_SHARE, HEAVY_MULTIPLE = 0.03, 5
# The families whose long tail another family takes in.
LONGER_TAILED = {"gaussian": "lognormal", "gamma": "lognormal", "poisson": "negbinomial"}


def with_totals(parameters: Parameters, source: Source, sample: Rows) -> Parameters:
    """The parameters with their loading, their `total_ratio`, and a doubt if that is far from 1."""
    has_total = parameters.family.name != "loggamma"  # logarithms have none
    if parameters.settings.balance:
        balance = balanced(parameters, source, sample)
        has_total &= balance.is_amount and 0 < balance.observed < math.inf
        warnings = parameters.warnings + tuple(_shaky_loading(parameters, balance)) * has_total
        whole = 1.0 if has_total else None  # as its last step has made it
        return replace(parameters, loading=balance.loading, warnings=warnings, total_ratio=whole)
    if parameters.family.name == "lognormal":
        parameters = replace(parameters, loading=smeared(parameters, source, sample))
    if not has_total:
        return parameters
    fitted, observed, n_negative = source.total(partial(_totals, parameters)).tolist()
    if n_negative or not 0 < observed < math.inf or not math.isfinite(ratio := fitted / observed):
        return parameters
    is_off = abs(ratio - 1) > TOLERATED and parameters.settings.is_extensible  # by its remedies
    warnings = (_wrong_total(parameters, ratio),) if is_off else ()
    return replace(parameters, total_ratio=ratio, warnings=parameters.warnings + warnings)


def _totals(parameters: Parameters, rows: Rows) -> Floats:
    results = RowResults.of(parameters, rows)
    # Scaled down, so that a few responses of 1e300 and more cannot overflow the total.
    volume, observed = 1e-30 * results.volume, results.observed
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array([volume @ results.fitted, volume @ observed, observed.min() < 0])


def _shaky_loading(parameters: Parameters, balance: Balance) -> Iterator[str]:
    excess, total = balance.largest_excess, balance.observed
    is_heavy = excess > total * max(HEAVY_SHARE, HEAVY_MULTIPLE / balance.n_observations)
    if is_heavy and parameters.family._support != "binary":
        yield (
            f"the loading of balance=True rests on a few rows: one response alone is "
            f"{excess / total:.0%} of the observed total, and raises every price accordingly. It "
            "loads a typing error like any other value: look at the largest responses and fitted "
            "values in diagnostics(), and correct or cap them."
        )


def _wrong_total(parameters: Parameters, ratio: float) -> str:
    settings, longer = parameters.settings, LONGER_TAILED.get(parameters.family.name)
    remedies = "pass balance=True to load the predictions"
    if longer is not None:
        remedies += f", or try family={longer!r}, which suits long tails"
    elif settings.robust:
        remedies += ", or loss='deviance' to give every response its full weight"
    cause = "the family does not match the responses' tail"
    if settings.robust:
        cause = "the fit describes the bulk of the rows, and gives extreme ones little weight"
    shown = f"{ratio:.0%} of" if ratio < 10 else f"{ratio:.2g} times"
    shown = "under 1% of" if ratio < 0.01 else shown
    return (
        f"the fitted values add up to {shown} the observed total: {cause}. If the extreme "
        f"responses are errors, that is as it should be. If they are real, {remedies}."
    )
