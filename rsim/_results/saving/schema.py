"""Every field of a saved model, declared once for both writing and reading.

To save another attribute, give it a default and add a `Field` whose `since` is the version that
first holds it. Earlier files then still open, as they must forever. The C core trusts the shapes
of arrays, so each one names its size, and `ENCODING` and `TERMS` fix those that are shared.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from rsim._codecs.arrays import knots, matrix, not_negative, packed_vector, positive, vector
from rsim._codecs.values import (
    COUNT,
    FLAG,
    NOT_NEGATIVE,
    NUMBER,
    POSITIVE,
    TEXT,
    Codec,
    Field,
    list_of,
    one_of,
    position,
    record,
)
from rsim._estimation.objective.choice import Choice
from rsim._estimation.objective.plain import Plain
from rsim._estimation.settings import Settings, with_offered
from rsim._estimation.uncertainty import ResidualShape, Uncertainty
from rsim._inference.loading import NO_LOADING
from rsim._inference.margins import Cells, Margin
from rsim._inference.parameters import Parameters
from rsim._inference.relativities import Relativities
from rsim._inference.tally import Tally
from rsim._native import native
from rsim._native.records import Curve
from rsim._results.saving.columns import ENCODING, TERMS, require_terms_of
from rsim._results.saving.dispersion import DISPERSION, OFFERED, require_dispersion_of
from rsim._results.saving.families import CLASSES, FAMILY, LAW, ROUNDING
from rsim._results.saving.loading import LOADING, require_loading_of, with_dispersion_of
from rsim._results.saving.metadata import METADATA
from rsim._terms.kinds.number import DIRECTION
from rsim._terms.terms import Terms
from rsim._typing import Floats
from rsim.families._families import BY_NAME


class Parts(NamedTuple):
    """All that a file holds."""

    parameters: Parameters
    uncertainty: Uncertainty
    tally: Tally
    metadata: dict[str, Any]
    relativities: tuple[Relativities, ...] | None = None
    importances: Floats | None = None


class _Held(NamedTuple):
    column: int
    direction: int


_CANDIDATES = positive(vector()).where(len, "one or more numbers")
_BANDWIDTH = Codec(
    lambda option: np.asarray(option).tolist(),
    lambda cursor: (_CANDIDATES if isinstance(cursor.value, list) else POSITIVE).read(cursor),
).or_null()

_HELD = record(_Held, column=position("columns"), direction=DIRECTION).held_as(tuple, _Held._make)

SETTINGS = record(
    Settings,
    Field("family", FAMILY),
    Field("options.method", one_of(auto=False, paper=True), "paper"),
    Field("options.loss", one_of(tukey=True, deviance=False), "robust"),
    Field("options.monotone", FLAG),
    Field("options.efficiency", POSITIVE.where(lambda share: share < 1, "below 1").or_null()),
    Field("options.tuning", POSITIVE.or_null()),
    Field("options.trim", one_of("auto", "none", function="given")),
    Field("options.index_bandwidth", _BANDWIDTH),
    Field("options.link_bandwidth", _BANDWIDTH),
    Field("options.kernel", one_of(*native.KERNELS)),
    Field("options.folds", COUNT.where(lambda n: n > 1, "2 or more").or_null(0), "n_folds"),
    Field("options.start", vector("index features").or_null()),
    Field("options.seed", COUNT),
    Field("options.shrink", FLAG, since=2),
    Field("options.smooth", list_of(position("columns")).or_null(), since=2),
    Field("options.select", FLAG, since=2),
    Field("options.unseen", one_of(**{"raise": False, "average": True}), since=2),
    Field("options.directions", list_of(_HELD), since=3),
    Field("options.balance", FLAG, since=2),
    Field("options.detail", FLAG, since=3),
    Field("options.interactions", COUNT.or_null(math.inf), since=3),
    Field("options.dispersion_by", OFFERED.or_null(), since=3),
    Field("options.auto_family", FLAG, since=3),
    Field("options.tidy", FLAG, since=3),
    Field("training.runner_up_family", one_of(*BY_NAME).or_null(), "runner_up", since=3),
)

_DIRECTION = vector("index features").where(
    lambda coef: len(coef) == 0 or abs(math.hypot(*coef) - 1) < ROUNDING, "of length 1"
)
_LINK = record(
    Curve,
    Field("knots", knots()),
    Field("values", vector("knots")),
    Field("slopes", vector("knots")),
    Field("reach", POSITIVE),
    Field("horizon", NOT_NEGATIVE, since=3),
)

FIT = record(
    Plain,
    Field("coef", _DIRECTION),
    Field("linear_coef", vector("linear features")),
    Field("bends", vector("bends"), since=2),
    Field("link", _LINK),
)

_CHOICE = record(
    Choice,
    Field("value", POSITIVE.or_null(math.inf), "bandwidth"),
    Field("candidates", positive(vector("candidates"))),
    Field("criterion", vector("candidates", null=math.inf)),
)
_RANGES = (
    list_of(vector("numbers"))
    .where(lambda ends: len(ends) == 2 and (ends[0] <= ends[1]).all(), "the least and the greatest")
    .held_as(np.array, list)
    .or_null()
)


def _parameters(terms: Terms | None = None, law: Any = None, **fields: Any) -> Parameters:
    """Version 1 had no curves or products, and only laws of errors."""
    encoding, settings = fields["encoding"], fields["settings"]
    terms, law = terms or Terms.of(encoding), law or settings.family._law
    require_terms_of(encoding, terms)
    fields["settings"] = with_offered(settings, encoding)
    require_dispersion_of(fields["settings"], fields.get("dispersion"))
    fields["loading"] = with_dispersion_of(
        fields.get("loading", NO_LOADING), fields.get("dispersion")
    )
    require_loading_of(encoding, fields["loading"])
    if type(law) is not type(settings.family._law):
        raise ValueError("'law' must be that of the family")
    if (fields["tuning"] < math.inf) != settings.robust:
        raise ValueError("'tuning' must be null just when the loss is the deviance")
    return Parameters(terms=terms, law=law, **fields)


PARAMETERS = record(
    _parameters,
    Field("response", TEXT, "response_name"),
    Field("classes", CLASSES, since=2),
    Field("", ENCODING, "encoding"),
    Field("terms", TERMS, since=2),
    Field("has_offset", FLAG),
    Field("", FIT, "fit"),
    Field("", SETTINGS, "settings"),
    Field("law", LAW, since=2),
    Field("loading", LOADING, since=2),
    Field("dispersion", DISPERSION.or_null(), since=3),
    Field("gamma", POSITIVE),
    Field("tuning", POSITIVE.or_null(math.inf)),
    Field("index_bandwidth", _CHOICE, "h1"),
    Field("link_bandwidth", _CHOICE, "h2"),
    Field("training.feature_deviations", not_negative(vector("features")), "spreads"),
    Field("training.ranges", _RANGES, since=3),
    Field("training.near_monotone", FLAG),
    Field("training.total_ratio", NUMBER.or_null(), since=2),
    Field("training.converged", FLAG),
    Field("training.n_iter", COUNT),
    Field("training.warnings", list_of(TEXT), "warnings"),
)

_COVARIANCE = matrix("coefficients", "coefficients")
_SCORES = vector("scores").where(
    lambda scores: len(scores) > 1 and (np.diff(scores) >= 0).all(), "two or more rising numbers"
)
_RESIDUAL_SHAPE = record(ResidualShape, expected=_SCORES, observed=_SCORES)

UNCERTAINTY = record(
    Uncertainty,
    Field("degrees_of_freedom", POSITIVE),
    Field("covariance", _COVARIANCE),
    Field("sampling_covariance", _COVARIANCE.or_null(), "sampling", since=2),
    Field("feature_means", vector("coefficients"), "centre"),
    Field("knots", knots(ties=True)),  # an index far from 0 runs out of digits
    Field("link_variance", vector("knots")),
    Field("gradient_means", matrix("knots", "coefficients"), "centres"),
    Field("mean_slope_gradient", vector("coefficients"), "slope_gradient"),
    Field("mean_slope_variance_from_link", NUMBER, "slope_variance"),
    Field("link_test.statistic", NOT_NEGATIVE.or_null(), "bend_statistic", since=2),
    Field("link_test.df", COUNT, "n_bends", since=2),
    Field("n_clusters", COUNT.or_null(), since=2),
    Field("fieller_intervals", FLAG, "fieller", since=2),
    Field("residual_shape", _RESIDUAL_SHAPE.or_null(), since=3),
)

TALLY = record(
    Tally,
    Field("training.n_rows", COUNT.where(bool, "1 or more")),
    Field("training.n_dropped", COUNT),
    Field("training.n_outliers", COUNT),
    Field("training.n_leverage_points", COUNT),
    Field("training.outlying_share", NOT_NEGATIVE.or_null()),
    Field("training.mean_slope", NUMBER),
    Field("training.explained", NOT_NEGATIVE.or_null(), since=3),
    Field("training.bend", NOT_NEGATIVE.or_null(), since=3),
    Field("uncertainty.mean_slope_variance_from_rows", NOT_NEGATIVE, "mean_slope_variance"),
)

_CELLS = record(
    Cells,
    other=COUNT,
    places=not_negative(packed_vector()),
    rows=not_negative(packed_vector()),
    exposure=not_negative(packed_vector()),
    observed=packed_vector(),
).where(lambda cells: len(set(map(len, cells[1:]))) == 1, "of three totals for each place")
_MARGIN = record(
    Margin,
    Field("values", vector("values", null=math.nan)),
    Field("rows", not_negative(vector("values"))),
    Field("reference", COUNT),
    Field("exposure", not_negative(vector("values")).or_null(), since=3),
    Field("observed", vector("values").or_null(), since=3),
    Field("pairs", list_of(_CELLS), since=3),
).where(
    lambda margin: (
        margin.reference < len(margin.values)
        and not np.isnan([*margin.values[:-1], margin.values[margin.reference]]).any()
    ),
    "a reference among its values, of which only the last may be null",
)
_RELATIVITIES = record(
    Relativities, margin=_MARGIN, contrast=vector("values"), variance=not_negative(vector("values"))
)


def _parts(**fields: Any) -> Parts:
    parts = Parts(**fields)
    terms, found = parts.parameters.tabulated, parts.relativities
    if found is not None and not (
        len(found) == len(terms)
        and all(
            len(each.margin.values) == len(each.contrast)
            and (not t.n_levels or each.margin.values.tolist() == [*range(t.n_levels)])
            for t, each in zip(terms, found, strict=True)
        )
    ):
        raise ValueError("'relativities' must have an entry for each term, with all its levels")
    if parts.importances is not None and len(parts.importances) != len(parts.parameters.components):
        raise ValueError("'importances' must have an entry for each column or pair")
    return parts


MODEL = record(
    _parts,
    Field("", PARAMETERS, "parameters"),
    Field("uncertainty", UNCERTAINTY),
    Field("", TALLY, "tally"),
    Field("relativities", list_of(_RELATIVITIES).or_null(), since=2),
    Field("importances", not_negative(vector()), since=3),
    Field("metadata", METADATA),
)
