"""What `Model.summary` says."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from rsim._data.wording import counted, listing
from rsim._inference.parameters import Parameters
from rsim._inference.rows import FALSE_ALARM_RATE
from rsim._results.document import STYLE, Document, Fact, Section, as_html, as_text
from rsim._results.findings import Estimates, Findings, FittedRows
from rsim._results.flagged import with_rows
from rsim._results.sections import estimate_sections
from rsim._results.text import figure, percent, plain, probability
from rsim.families._law import ErrorLaw

if TYPE_CHECKING:
    import pandas as pd

# Enough outlying rows to start checking, few enough to keep the coefficients on the screen.
LISTED_ROWS = 10
# The level at which the test of the link is put into words.
SIGNIFICANT = 0.05
# A P value from this up would pass that level if its standard error were half as large again.
NARROWLY = 0.003


class Summary:
    """A model's estimates, their 95% intervals and any warnings.

    It prints as text in 80 columns, and shows as HTML in a notebook.
    """

    def __init__(self, document: Document, estimates: dict[str, Estimates]) -> None:
        self._document, self._estimates = document, estimates

    def to_frame(self) -> pd.DataFrame:
        """The estimates at full precision.

        Returns
        -------
        pandas.DataFrame
            A row for each feature, those of the index first. The columns are ``part`` (``"index"``
            or ``"linear"``); ``coef``, ``stderr``, ``lower``, ``upper``, ``pvalue`` and ``per_sd``;
            and, if the link is near monotone, ``effect`` and the same five with ``effect_`` before
            them. A linear feature's effect is its coefficient. A p-value is NaN where there is
            nothing to test. A curve's ``coef`` is its mean slope.
        """
        import pandas as pd

        found = self._estimates
        linear = [found["linear_coef"]] if "linear_coef" in found else []
        index = [found["coef"]] if "coef" in found else []
        names = [name for each in (*index, *linear) for name in each.names]
        frame = pd.DataFrame(index=pd.Index(names, name="feature"))
        n_index = sum(len(each.names) for each in index)
        frame["part"] = np.where(np.arange(len(names)) < n_index, "index", "linear")
        for of, first, prefix in (("coef", "coef", ""), ("effects", "effect", "effect_")):
            if index and of not in found:
                continue
            parts = [found[of], *linear] if index else linear
            for field in ("estimate", "stderr", "lower", "upper", "pvalue", "per_sd"):
                values = np.concatenate([getattr(each, field) for each in parts])
                frame[first if field == "estimate" else prefix + field] = values
        return frame

    def __repr__(self) -> str:
        return as_text(self._document)

    def _repr_html_(self) -> str:
        # The other two classes keep a notebook from reading "$" in a name as mathematics.
        classes = "rsim tex2jax_ignore mathjax_ignore"
        return f'<style>{STYLE}</style>\n<div class="{classes}">\n{as_html(self._document)}\n</div>'


def write_up(found: Findings, fitted: FittedRows | None = None) -> Document:
    """The summary's content. With the `fitted` rows, it lists the worst outliers."""
    parameters, outliers = found.parameters, Section("Outliers", list(_outlier_paragraphs(found)))
    if fitted is not None:
        outliers = with_rows(outliers, fitted, fitted.results.outliers, LISTED_ROWS, "outlier")
    sections = [
        Section("Model", list(_model_paragraphs(found))),
        *estimate_sections(found),
        outliers,
    ]
    if notes := [*_term_notes(found), *_bootstrap_notes(found), *_grid_notes(parameters)]:
        sections.append(Section("Notes", notes))
    kind = "additive model" if any(t.is_bent for t in parameters.components) else "linear model"
    kind = "single-index regression" if found.has_index else f"generalised {kind}"
    return Document(
        title=f"{'Robust' if parameters.settings.robust else 'Classical'} {kind}",
        left=list(_model_facts(found)),
        right=list(_tuning_facts(found)),
        sections=sections,
        warnings=[plain(warning) for warning in parameters.warnings],
    )


def _model_facts(found: Findings) -> Iterator[Fact]:
    parameters, tally, function = found.parameters, found.tally, found.link_function
    settings, steps = parameters.settings, counted(parameters.n_iter, "step")
    extras = [f"{function} scale"] * (function != "identity") + ["offset"] * parameters.has_offset
    options = [name for name in ("monotone", "select", "balance") if getattr(settings, name)]
    yield "Response", found.response()
    yield "Family", ", ".join([parameters.family.name, *extras])
    yield "Method", ", ".join([settings.method, *options])
    yield "Loss", "tukey" if settings.robust else "deviance (classical)"
    yield "Rows", f"{tally.n_rows:,}" + f" ({tally.n_dropped:,} dropped)" * bool(tally.n_dropped)
    if clusters := found.uncertainty.n_clusters:
        yield "Clusters", f"{clusters:,}"
    yield "Converged", f"yes, in {steps}" if parameters.converged else f"NO, after {steps}"
    if parameters.total_ratio is not None:
        yield "Fitted / observed total", _share(parameters.total_ratio)


def _tuning_facts(found: Findings) -> Iterator[Fact]:
    parameters = found.parameters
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


def _model_paragraphs(found: Findings) -> Iterator[str]:
    parameters, test = found.parameters, found.link_test
    parts = ["link(index)"] + ["linear part"] * (parameters.beside is not None)
    parts = parts if found.has_index else ["constant", "terms"]
    formula = f"{found.modelled()} ~ {' + '.join(parts + ['offset'] * parameters.has_offset)}"
    if not found.has_index:
        yield f"{formula}. There is no index, and no link to estimate."
        return
    yield (
        f"{formula}. The index adds up the terms, as a GLM's linear predictor does. The link is a "
        "smooth curve that is fitted to the data."
    )
    if test is not None and not math.isnan(test.pvalue):
        conclusion = (
            "It bends, which a GLM with these terms would miss."
            if test.pvalue < SIGNIFICANT
            else "No bend is evident, so a GLM with these terms may do as well."
        )
        p = probability(test.pvalue)
        p = f"< {p[1:]}" if p.startswith("<") else f"= {p}"
        yield f"Test that the link is straight: P {p}. {conclusion}"
    link = parameters.fit.link
    if np.ptp(link.slopes) <= 0.05 * abs(found.tally.mean_slope):
        yield "The link is all but a straight line."


def _outlier_paragraphs(found: Findings) -> Iterator[str]:
    tally, settings = found.tally, found.parameters.settings
    n, expected = tally.n_outliers, FALSE_ALARM_RATE * tally.n_rows
    # A count cannot fall just on the cut-off, so fewer than the nominal share lie beyond it.
    bound, about = ("", "about") if found.has_errors else ("at most ", "up to")
    yield (
        f"Outlying responses: {n:,} of {counted(tally.n_rows, 'row')} "
        f"({percent(n / tally.n_rows)}). The false-alarm rate is {bound}{FALSE_ALARM_RATE:.1%}, so "
        f"{about} {expected:,.{0 if expected >= 1 else 1 if expected >= 0.1 else 2}f} would be "
        "flagged by chance."
    )
    if settings.trim == "none":
        yield "Leverage points: none, since no rows are trimmed by their features."
    else:
        why = "by the trim function" if settings.trim == "given" else "for extreme features"
        count = tally.n_leverage_points
        yield f"Leverage points: {f'{count:,}, left out {why}' if count else 'none'}."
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


def _share(ratio: float) -> str:
    return f"{ratio:.1%}" if ratio < 100 else figure(ratio, 3)


def _term_notes(found: Findings) -> Iterator[str]:
    parameters = found.parameters
    kept = [term for term in parameters.components if term.is_kept]
    factors = [term for term in kept if term.is_categorical]
    if references := [f"{plain(term.name)}[{found.levels(term)[0]}]" for term in factors]:
        yield f"Each level is compared with its column's reference: {', '.join(references)}."
    offered = {term.name for term in parameters.terms.curves}
    if straight := [term.name for term in kept if term.name in offered and not term.is_bent]:
        yield plain(f"Offered a bend, but left straight: {listing(straight)}.")
    if parameters.settings.select:
        left_out = [term.name for term in parameters.components if not term.is_kept]
        yield plain(
            f"Selection kept {len(kept):,} of {counted(len(kept) + len(left_out), 'column')}"
            + (f", and left out {listing(left_out)}." if left_out else ".")
            + " Intervals and P values ignore the selection, so they are too optimistic."
        )


def _bootstrap_notes(found: Findings) -> Iterator[str]:
    """For the straight numbers whose conclusion rests on the exact size of a standard error."""
    numbers = [term for term in found.parameters.components if len(term.places) == 1]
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
