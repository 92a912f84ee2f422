"""From the content of a file to a model's parts. The C core trusts their shapes, so all is checked.

Files of version 1 must open forever. A change to the format adds a version, and keeps this one.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rsim._data.encoding import Encoding
from rsim._estimation.choice import Choice
from rsim._estimation.plain import Plain
from rsim._estimation.settings import Bandwidth, Settings
from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.parameters import Parameters
from rsim._inference.tally import Tally
from rsim._native import native
from rsim._native.records import Curve, DevianceTable
from rsim._results.saving.fields import FieldError, Fields
from rsim._terms.terms import Terms
from rsim._typing import Floats
from rsim.families._families import BY_NAME, Custom, Family

Parts = tuple[Parameters, Uncertainty, Tally, dict[str, Any]]

# Far above rounding, and far below anything that would show in a result.
ROUNDING = 1e-9


def read_parts(content: Fields) -> Parts:
    """The parts, or a `FieldError` that names the field at fault."""
    encoding = _encoding(content)
    q, n_features = len(encoding.feature_names), len(encoding.sources)
    training, uncertainty = content.child("training"), content.child("uncertainty")
    settings = _settings(content.child("options"), _family(content.child("family")), q)
    tuning = content.positive_or_null("tuning")
    content.require(
        (tuning is not None) == settings.robust, "tuning", "null just when the loss is the deviance"
    )
    parameters = Parameters(
        settings=settings,
        encoding=encoding,
        response_name=content.text("response"),
        has_offset=content.flag("has_offset"),
        fit=_fit(content, q, n_features - q),
        near_monotone=training.flag("near_monotone"),
        spreads=_not_negative(training, "feature_deviations", n_features),
        gamma=content.positive("gamma"),
        tuning=tuning or math.inf,
        h1=_choice(content.child("index_bandwidth")),
        h2=_choice(content.child("link_bandwidth")),
        converged=training.flag("converged"),
        n_iter=training.count("n_iter"),
        doubts=training.texts("warnings"),
        terms=Terms.of(encoding),
        law=settings.family._law,
    )
    metadata = content.raw("metadata")
    content.require(isinstance(metadata, dict), "metadata", "an object")
    parts = parameters, _uncertainty(uncertainty, n_features), _tally(training, uncertainty)
    content.finish()
    return (*parts, metadata)


def _encoding(content: Fields) -> Encoding:
    columns, linear = content.children("columns"), content.vector("linear_columns")
    content.require((linear % 1 == 0).all(), "linear_columns", "whole numbers")
    saved = {
        "column_names": [column.text("name") for column in columns],
        "named": content.flag("columns_are_named"),
        "levels": [column.raw("levels") for column in columns],
        "linear": [int(position) for position in linear],
    }
    try:
        return Encoding.from_dict(saved)
    except ValueError as error:
        raise FieldError(f"in 'columns' or 'linear_columns', {str(error).rstrip('.')}") from None


def _fit(content: Fields, n_index: int, n_linear: int) -> Plain:
    coef, link = content.vector("coef", n_index), content.child("link")
    content.require(abs(math.hypot(*coef) - 1) < ROUNDING, "coef", "of length 1")
    curve = Curve(*_curve(link), link.positive("reach"))
    return Plain(coef, content.vector("linear_coef", n_linear), curve)


def _curve(curve: Fields) -> tuple[Floats, Floats, Floats]:
    knots = curve.knots("knots")
    return knots, curve.vector("values", len(knots)), curve.vector("slopes", len(knots))


def _family(family: Fields) -> Family:
    name = family.choice("name", [*BY_NAME, Custom.name])
    known = family.positive_or_null("known_scale" if name == "gaussian" else "known_shape")
    if name in BY_NAME:
        return BY_NAME[name](known)
    deviance = family.child("deviance")
    table = DevianceTable(*_curve(deviance), deviance.positive("width"))
    deviance.require((table.values >= 0).all(), "values", "0 or more")
    # The C core finds a residual's cell by this formula, not by searching.
    with np.errstate(over="ignore"):
        places = table.knots / (table.width + abs(table.knots))
    gaps = abs(places - np.linspace(-1, 1, len(places)))[1:-1]
    deviance.require((gaps < ROUNDING).all(), "knots", "evenly spaced in r / (width + |r|)")
    return Custom._from_table(table, family.number("mode"), known)


def _choice(choice: Fields) -> Choice:
    candidates = choice.vector("candidates")
    choice.require((candidates > 0).all(), "candidates", "above 0")
    criterion = choice.vector("criterion", len(candidates), null=math.inf)
    return Choice(choice.positive("value"), candidates, criterion)


def _uncertainty(uncertainty: Fields, n_features: int) -> Uncertainty:
    knots = uncertainty.knots("knots", ties=True)  # an index far from 0 runs out of digits
    return Uncertainty(
        covariance=uncertainty.matrix("covariance", n_features, n_features),
        centre=uncertainty.vector("feature_means", n_features),
        knots=knots,
        centres=uncertainty.matrix("gradient_means", len(knots), n_features),
        link_variance=uncertainty.vector("link_variance", len(knots)),
        slope_gradient=uncertainty.vector("mean_slope_gradient", n_features),
        slope_variance=uncertainty.number("mean_slope_variance_from_link"),
        degrees_of_freedom=uncertainty.positive("degrees_of_freedom"),
    )


def _tally(training: Fields, uncertainty: Fields) -> Tally:
    share = None if training.is_null("outlying_share") else training.number("outlying_share", 0)
    return Tally(
        n_rows=training.count("n_rows", 1),
        n_dropped=training.count("n_dropped"),
        n_outliers=training.count("n_outliers"),
        n_leverage_points=training.count("n_leverage_points"),
        outlying_share=share,
        mean_slope=training.number("mean_slope"),
        mean_slope_variance=uncertainty.number("mean_slope_variance_from_rows", 0),
    )


def _settings(options: Fields, family: Family, n_index: int) -> Settings:
    efficiency = options.positive_or_null("efficiency")
    options.require(efficiency is None or efficiency < 1, "efficiency", "below 1")
    trim = options.choice("trim", ("auto", "none", "function"))
    return Settings(
        family=family,
        paper=options.choice("method", ("auto", "paper")) == "paper",
        robust=options.choice("loss", ("tukey", "deviance")) == "tukey",
        monotone=options.flag("monotone"),
        efficiency=efficiency,
        tuning=options.positive_or_null("tuning"),
        trim="given" if trim == "function" else trim,
        index_bandwidth=_bandwidth(options, "index_bandwidth"),
        link_bandwidth=_bandwidth(options, "link_bandwidth"),
        kernel=options.choice("kernel", native.KERNELS),
        n_folds=0 if options.is_null("folds") else options.count("folds", 2),
        start=None if options.is_null("start") else options.vector("start", n_index),
        seed=options.count("seed"),
    )


def _bandwidth(options: Fields, key: str) -> Bandwidth:
    if not isinstance(options.raw(key), list):
        return options.positive_or_null(key)
    candidates = options.vector(key)
    options.require(len(candidates) and (candidates > 0).all(), key, "one or more numbers above 0")
    return candidates


def _not_negative(fields: Fields, key: str, length: int) -> Floats:
    vector = fields.vector(key, length)
    fields.require((vector >= 0).all(), key, "0 or more")
    return vector
