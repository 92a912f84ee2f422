"""What `Model.summary` says."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np

from rsim._data.wording import counted
from rsim._estimation.choice import EQUIVALENT
from rsim._estimation.context import STRAIGHT
from rsim._inference.rows import FALSE_ALARM_RATE
from rsim._results.estimates import Estimates, collect
from rsim._results.flagged import observed, with_rows
from rsim._results.layout import STYLE, Document, Fact, Section, as_html, as_text
from rsim._results.text import figure, percent, plain, probability
from rsim._typing import Floats

if TYPE_CHECKING:
    import pandas as pd

    from rsim._results.fit import Fit
    from rsim._results.model import Model

# Enough outlying rows to start checking, few enough to keep the coefficients on the screen.
LISTED_ROWS = 10
# A table of estimates has at most this many decimals; smaller numbers get an exponent.
MOST_DECIMALS = 6


class Summary:
    """A model's estimates, their 95% intervals and any doubts.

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
            nothing to test.
        """
        import pandas as pd

        found = self._estimates
        linear = [found["linear_coef"]] if "linear_coef" in found else []
        names = [name for each in (found["coef"], *linear) for name in each.names]
        frame = pd.DataFrame(index=pd.Index(names, name="feature"))
        frame["part"] = np.where(
            np.arange(len(names)) < len(found["coef"].names), "index", "linear"
        )
        for of, first, prefix in (("coef", "coef", ""), ("effects", "effect", "effect_")):
            if of not in found:
                continue
            for field in ("estimate", "stderr", "lower", "upper", "pvalue", "per_sd"):
                values = np.concatenate([getattr(each, field) for each in (found[of], *linear)])
                frame[first if field == "estimate" else prefix + field] = values
        return frame

    def __repr__(self) -> str:
        return as_text(self._document)

    def _repr_html_(self) -> str:
        # The other two classes keep a notebook from reading "$" in a name as mathematics.
        classes = "rsim tex2jax_ignore mathjax_ignore"
        return f'<style>{STYLE}</style>\n<div class="{classes}">\n{as_html(self._document)}\n</div>'


def summarise(model: Model, listed_rows: int = LISTED_ROWS) -> Summary:
    """Gather a model's summary.

    Parameters
    ----------
    model : Model
    listed_rows : int, optional
        The most outlying rows to list, if the model is a `Fit`.

    Returns
    -------
    Summary
    """
    estimates, outliers = collect(model), Section("Outliers", list(_outlier_paragraphs(model)))
    if listed_rows and hasattr(model, "_results"):
        fit = cast("Fit", model)
        outliers = outliers._replace(paragraphs=[*outliers.paragraphs, *_balance(fit)])
        outliers = with_rows(outliers, fit, fit._results.outliers, listed_rows, "outlier")
    sections = [*_estimate_sections(model, estimates), outliers]
    if notes := [*_reference_notes(model), *_straight_notes(model), *_grid_notes(model)]:
        sections.append(Section("Notes", notes))
    robust = model._parameters.settings.robust
    document = Document(
        title=f"{'Robust' if robust else 'Classical'} single-index regression",
        left=_model_facts(model),
        right=_tuning_facts(model),
        sections=sections,
        doubts=[plain(doubt) for doubt in model._parameters.doubts],
    )
    return Summary(document, estimates)


def link_scale(model: Model) -> str:
    """The name of the quantity that the link describes."""
    name = plain(model._parameters.response_name)
    return f"log({name})" if model.family._logged else name


def _model_facts(model: Model) -> list[Fact]:
    parameters, tally = model._parameters, model._tally
    settings, steps = parameters.settings, counted(model.n_iter, "step")
    dropped = f" ({tally.n_dropped:,} dropped)" if tally.n_dropped else ""
    extras = ["log link"] * model.family._logged + ["offset"] * parameters.has_offset
    return [
        ("Response", plain(parameters.response_name)),
        ("Family", ", ".join([model.family.name, *extras])),
        ("Method", "paper" if settings.paper else "auto" + ", monotone" * settings.monotone),
        ("Loss", "tukey" if settings.robust else "deviance (classical)"),
        ("Rows", f"{tally.n_rows:,}{dropped}"),
        ("Converged", f"yes, in {steps}" if model.converged else f"NO, after {steps}"),
    ]


def _tuning_facts(model: Model) -> list[Fact]:
    parameters, family, c = model._parameters, model.family, model.tuning
    nuisance = figure(getattr(model, family._nuisance)) + " (given)" * bool(family._known_gamma)
    efficiency = family._law.efficiency(parameters.gamma, c) if c < math.inf else 1.0
    h1, h2 = (
        f"{figure(choice.bandwidth, 3)} ({'CV' if len(choice.candidates) else 'given'})"
        for choice in (parameters.h1, parameters.h2)
    )
    return [
        (family._nuisance.capitalize(), nuisance),
        ("Tuning constant c", figure(c) if c < math.inf else "none"),
        ("Efficiency", percent(efficiency)),
        ("Index bandwidth", h1),
        ("Link bandwidth", h2),
        ("Kernel", parameters.settings.kernel),
    ]


def _estimate_sections(model: Model, found: dict[str, Estimates]) -> Iterator[Section]:
    scale = link_scale(model)
    note = (
        "Per SD: the move of the index, in its SDs, for one SD of the feature. P tests that the "
        "feature plays no part. Where it and the interval disagree, go by P: only the interval "
        "depends on the other features' units."
    )
    if np.count_nonzero(model.coef) == 1:
        note = "The index has one feature, so its coefficient is fixed and has no test."
    yield _table("Index coefficients (scaled to length 1)", "coef", found["coef"], note)
    if "effects" in found:
        note = f"Mean change in {scale} per unit, or SD, of the feature."
        yield _table(
            "Effects (to set beside a GLM's coefficients)", "effect", found["effects"], note
        )
    else:
        why = "Not shown: the link rises and falls, so its mean slope says little."
        yield Section("Effects", [why])
    if "linear_coef" in found:
        note = f"Change in {scale} per unit, or SD, of the feature."
        yield _table("Linear part", "coef", found["linear_coef"], note)


def _table(title: str, label: str, found: Estimates, note: str) -> Section:
    numbers = np.column_stack([found.estimate, found.stderr, found.lower, found.upper])
    decimals = _decimals(found.stderr)
    per_sd_decimals = _decimals(found.stderr * found.unit)
    rows = []
    for name, row, p, per_sd, unit, idle in zip(
        found.names, numbers, found.pvalue, found.per_sd, found.unit, found.idle, strict=True
    ):
        if idle:
            rows.append([plain(name), "0", *["-"] * 5])
            continue
        estimate, *spread = _aligned(row.tolist(), decimals)
        stderr, lower, upper = spread if row[1] > 0 else ["-"] * 3
        scaled = _aligned([per_sd, row[1] * unit], per_sd_decimals)[0]
        rows.append([plain(name), estimate, stderr, probability(p), lower, upper, scaled])
    notes = [note]
    if found.idle.any():
        notes.append("A bare 0 marks a feature that is constant, or a combination of others.")
    return Section(
        title, (), ("", label, "std err", "P>|t|", "[0.025", "0.975]", "per SD"), rows, notes
    )


def _decimals(stderr: Floats) -> int:
    """Enough decimals for two digits of each standard error that can have them."""
    usable = stderr[(stderr >= 10.0 ** (1 - MOST_DECIMALS)) & np.isfinite(stderr)]
    return max(1 - math.floor(math.log10(usable.min())), 1) if len(usable) else 3


def _aligned(row: list[float], decimals: int) -> list[str]:
    """An estimate, its error and any bounds, with the table's decimals if those suit them."""
    fixed = [f"{value:z.{decimals}f}" for value in row]
    resolved = (row[1] or abs(row[0])) >= 10.0 ** (1 - decimals)
    if resolved and max(map(len, fixed)) <= 10 and all(map(math.isfinite, row)):
        return fixed
    return [figure(value) for value in row]


def _outlier_paragraphs(model: Model) -> Iterator[str]:
    tally, settings = model._tally, model._parameters.settings
    n, expected = tally.n_outliers, FALSE_ALARM_RATE * tally.n_rows
    yield (
        f"Outlying responses: {n:,} of {counted(tally.n_rows, 'row')} "
        f"({percent(n / tally.n_rows)}). The false-alarm rate is {FALSE_ALARM_RATE:.1%}, so about "
        f"{expected:,.{0 if expected >= 1 else 1 if expected >= 0.1 else 2}f} would be flagged "
        "by chance."
    )
    if settings.trim == "none":
        yield "Leverage points: none, since no rows are trimmed by their features."
    else:
        why = "by the trim function" if settings.trim == "given" else "for extreme features"
        count = tally.n_leverage_points
        yield f"Leverage points: {f'{count:,}, left out {why}' if count else 'none'}."
    if n and tally.outlying_share is not None:
        share = (
            f"The outlying rows hold {percent(tally.outlying_share)} of the total of "
            f"{plain(model._parameters.response_name)}."
        )
        if settings.robust:
            yield (
                f"{share} The robust fit describes the other rows; if such values are real and "
                "will recur, a budget must allow for them separately."
            )
        else:
            yield f"{share} The classical fit includes them, and is pulled towards them."


def _balance(fit: Fit) -> Iterator[str]:
    """Actual against expected. Under a wrong family, the outliers' share is not all of the gap."""
    if fit._tally.outlying_share is None:
        return
    counts = 1e-30 * fit._results.rows.counts  # so that the totals cannot overflow
    with np.errstate(all="ignore"):
        ratio = float(counts @ fit._results.fitted / (counts @ observed(fit)))
    if 0 <= ratio < math.inf:
        yield f"The fitted values add up to {ratio:.1%} of the observed total."


def _reference_notes(model: Model) -> Iterator[str]:
    encoding = model._encoding
    references = [
        plain(f"{name}[{levels[0]}]")
        for name, levels in zip(encoding.column_names, encoding.levels, strict=True)
        if levels and len(levels) > 1
    ]
    if references:
        yield f"Each level is compared with its column's reference: {', '.join(references)}."


def _straight_notes(model: Model) -> Iterator[str]:
    settings = model._parameters.settings
    if not settings.paper and model.link_bandwidth >= STRAIGHT * EQUIVALENT[settings.kernel]:
        yield "The link's bandwidth is so wide that the link is all but a straight line."


def _grid_notes(model: Model) -> Iterator[str]:
    parameters = model._parameters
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
