"""The facts and sentences of the summary."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from rsim._data.wording import counted, listing
from rsim._inference.parameters import Parameters
from rsim._inference.rows import FALSE_ALARM_RATE
from rsim._results.document import Fact
from rsim._results.findings import Findings
from rsim._results.text import figure, percent, plain, probability
from rsim.families._law import ErrorLaw

# The level at which a test is put into words.
SIGNIFICANT = 0.05
# A P value from this up would pass that level if its standard error were half as large again.
NARROWLY = 0.003
# A bend matters if it holds this share of the link's variance, or of what the fit leaves over.
MATERIAL_BEND = 0.01


def title(found: Findings) -> str:
    """The kind of model."""
    parameters = found.parameters
    kind = "additive model" if any(t.is_bent for t in parameters.components) else "linear model"
    kind = "single-index regression" if found.has_index else f"generalised {kind}"
    return f"{'Robust' if parameters.settings.robust else 'Classical'} {kind}"


def main_facts(found: Findings) -> Iterator[Fact]:
    """The data, and how well they were fitted."""
    parameters, tally, function = found.parameters, found.tally, found.link_function
    extras = [f"{function} scale"] * (function != "identity") + ["offset"] * parameters.has_offset
    yield "Response", found.response()
    yield "Family", ", ".join([parameters.family.name, *extras])
    yield "Rows", f"{tally.n_rows:,}" + f" ({tally.n_dropped:,} dropped)" * bool(tally.n_dropped)
    if clusters := found.uncertainty.n_clusters:
        yield "Clusters", f"{clusters:,}"
    if tally.explained is not None:
        yield "Deviance explained", percent(tally.explained)
    if (ratio := parameters.total_ratio) is not None:
        yield "Fitted / observed total", f"{ratio:.1%}" if ratio < 100 else figure(ratio, 3)
    yield "Warnings", f"{len(parameters.warnings)}, below" if parameters.warnings else "none"


def on_model(found: Findings) -> Iterator[str]:
    """The model's form, and what was chosen for the caller."""
    parameters = found.parameters
    parts = ["link(index)"] + ["linear part"] * (parameters.beside is not None)
    parts = parts if found.has_index else ["constant", "terms"]
    formula = f"{found.modelled()} ~ {' + '.join(parts + ['offset'] * parameters.has_offset)}."
    if found.has_index:
        formula += " The index adds up the terms, and the link is a curve fitted to the data."
    yield " ".join([formula, *_on_link(found)])
    if found.tally.explained is not None:
        yield (
            "The deviance explained is like R-squared. It leaves out the outliers, and is reduced "
            "for every parameter fitted, so it is near what new rows would show."
        )
    if parameters.settings.auto_family:
        rival = parameters.settings.runner_up
        yield f"The {parameters.family.name} family was chosen from the data" + (
            f"; the runner-up was {rival}." if rival else ", as the only one that suits them."
        )
    yield from map(plain, parameters.encoding.notes())


def _on_link(found: Findings) -> Iterator[str]:
    test, bend, explained = found.link_test, found.tally.bend, found.tally.explained or 0.0
    if not found.has_index:
        return
    pvalue = math.nan if test is None else test.pvalue
    shown = probability(pvalue)
    shown = f"P < {shown[1:]}" if shown.startswith("<") else f"P = {shown}"
    if bend is not None and bend * max(1, explained / max(1 - explained, 1e-6)) < MATERIAL_BEND:
        yield "Here it is all but a straight line, as in a GLM."
    elif pvalue < SIGNIFICANT:
        yield f"It bends ({shown}), which a GLM with these terms would miss."
    elif not math.isnan(pvalue):
        yield f"No bend is evident ({shown}), so a GLM with these terms may do as well."


def on_outliers(found: Findings) -> Iterator[str]:
    """The rows that were flagged or trimmed, and what they hold."""
    tally, settings = found.tally, found.parameters.settings
    n, expected = tally.n_outliers, FALSE_ALARM_RATE * tally.n_rows
    # A count cannot fall just on the cut-off, so fewer than the nominal share lie beyond it.
    about = "about" if found.has_errors else "up to"
    yield (
        f"Outlying responses: {n:,} of {counted(tally.n_rows, 'row')} "
        f"({percent(n / tally.n_rows)}). Rows that follow the family would give {about} "
        f"{expected:,.{0 if expected >= 1 else 1 if expected >= 0.1 else 2}f} false alarms "
        f"({FALSE_ALARM_RATE:.1%})."
        + " The errors depart from it, and the prediction intervals allow for that."
        * (found.uncertainty.residual_shape is not None)
    )
    if settings.trim == "none":
        yield "Leverage points: none, since no rows are trimmed by their features."
    else:
        why = "by the trim function" if settings.trim == "given" else "for extreme features"
        count = tally.n_leverage_points
        yield f"Leverage points: {f'{count:,}, trimmed {why}' if count else 'none'}."
    if n and tally.outlying_share and found.link_function != "logit":
        if settings.balance:
            treatment = "The predictions are loaded for them, whether they are real or errors."
        elif settings.robust:
            treatment = (
                "The robust fit describes the other rows; if such values are real and will recur, "
                "a budget must allow for them"
                + ", as balance=True does" * settings.is_extensible
                + "."
            )
        else:
            treatment = "The classical fit includes them, and is pulled towards them."
        share = percent(tally.outlying_share)
        yield f"The outlying rows hold {share} of the total of {found.response()}. {treatment}"


def notes(found: Findings) -> Iterator[str]:
    """Small things that a careful reader would ask about."""
    yield from _term_notes(found)
    yield from _bootstrap_notes(found)
    yield from _grid_notes(found.parameters)


def tuning_facts(found: Findings) -> Iterator[Fact]:
    """How the estimator was set, and what it settled for itself."""
    parameters, settings = found.parameters, found.parameters.settings
    steps = counted(parameters.n_iter, "step")
    options = [name for name in ("monotone", "select", "balance") if getattr(settings, name)]
    names = parameters.encoding.column_names
    options += [
        f"{plain(names[j])} {'rises' if s > 0 else 'falls'}" for j, s in settings.directions
    ]
    yield "Method", ", ".join([settings.method, *options])
    yield "Loss", "tukey" if settings.robust else "deviance (classical)"
    yield "Converged", f"yes, in {steps}" if parameters.converged else f"NO, after {steps}"
    law, c = parameters.law, parameters.tuning
    shape = parameters.gamma if isinstance(law, ErrorLaw) else law.parameter
    for name, value in (("scale", parameters.gamma**-0.5), ("shape", shape), ("power", shape)):
        if hasattr(parameters.family, name):
            given = getattr(parameters.family, name)
            yield name.capitalize(), f"{figure(given)} (given)" if given else figure(value)
    if hasattr(parameters.family, "power"):
        yield "Dispersion", figure(1 / parameters.gamma)
    yield "Tuning constant c", figure(c) if c < math.inf else "none"
    if isinstance(law, ErrorLaw):
        yield "Efficiency", percent(law.efficiency(parameters.gamma, c) if c < math.inf else 1.0)
    if found.has_index:
        for name, choice in (("Index", parameters.h1), ("Link", parameters.h2)):
            source = "CV" if len(choice.candidates) else "given"
            yield f"{name} bandwidth", f"{figure(choice.bandwidth, 3)} ({source})"
        yield "Kernel", parameters.settings.kernel


def _term_notes(found: Findings) -> Iterator[str]:
    parameters = found.parameters
    kept = found.ranked
    offered = {term.name for term in parameters.terms.curves}
    if straight := [term.name for term in kept if term.name in offered and not term.is_bent]:
        yield plain(f"Offered a bend, but left straight: {listing(straight)}.")
    left_out = [t.name for t in parameters.components if t.owner == t.name and t not in kept]
    if left_out and not parameters.settings.select:
        yield plain(f"Given no effect, since the other columns say it all: {listing(left_out)}.")
    if parameters.settings.select:
        yield plain(
            f"Selection kept {len(kept):,} of {counted(len(kept) + len(left_out), 'column')}"
            + (f", and left out {listing(left_out)}." if left_out else ".")
            + " Intervals and P values ignore the selection, so they are too optimistic."
        )


def _bootstrap_notes(found: Findings) -> Iterator[str]:
    """A note on the straight numbers whose test rests on the exact size of a standard error."""
    numbers = [t for t in found.ranked if len(t.places) == 1 and not t.is_bent]
    places = {int(term.places[0]) for term in numbers if not term.n_levels}
    narrow = {
        name: None
        for each in found.estimates.values()
        for name, place, p in zip(each.names, each.places.tolist(), each.pvalue, strict=True)
        if place in places and NARROWLY <= p < SIGNIFICANT
    }
    if narrow:
        yield plain(
            f"Only narrowly significant: {listing(list(narrow))}. Standard errors can be too small "
            "where rows are few or the model fits only roughly, so check with Fit.bootstrap()."
        )


def _grid_notes(parameters: Parameters) -> Iterator[str]:
    for name, choice in (("index_bandwidth", parameters.h1), ("link_bandwidth", parameters.h2)):
        given = getattr(parameters.settings, name)
        if given is None or isinstance(given, float) or len(choice.candidates) < 2:
            continue
        ends = {choice.candidates.min(): "smallest", choice.candidates.max(): "largest"}
        # A smoother candidate that is nearly as good can be chosen over the one with least loss.
        best = choice.bandwidth
        if best not in ends:
            best = choice.candidates[np.fmin(choice.criterion, np.inf).argmin()]
        if best in ends:
            yield (
                f"Cross-validation's best {name}, {figure(best)}, is at the end of the given grid "
                f"(its {ends[best]} value), so a better one may lie beyond. Widen the grid."
            )
