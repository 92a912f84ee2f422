"""What every estimator hands on, so that nothing later asks which of them made a fit.

All the rows here have the model's own columns: numbers, and codes for the factors.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from rsim._estimation.dispersion.model import Dispersion
from rsim._estimation.objective.choice import Choice
from rsim._estimation.objective.plain import Plain
from rsim._estimation.sampling.sample import Sample
from rsim._estimation.sampling.source import Source
from rsim._estimation.settings import Settings
from rsim._estimation.uncertainty import Uncertainty
from rsim._native.records import Rows
from rsim._terms.terms import Terms
from rsim._typing import Floats, Ints
from rsim.families._law import ErrorLaw
from rsim.families._mean_law import MeanLaw

# From a resample to β, δ, the mean slope and the link at the fit's knots, end to end; or to None if
# the fit fails. The link is read as many standard deviations from the index's mean as those knots.
Refit = Callable[[Rows], Floats | None]


class Trimmer(Protocol):
    """A rule from rows to τ."""

    def __call__(self, rows: Rows) -> Floats: ...

    def distance(self, rows: Rows) -> Floats:
        """The squared robust distance of each row, scaled so that a far row exceeds 1."""


class Result(Protocol):
    """A finished fit, with the working sample on which its decisions were made."""

    @property
    def settings(self) -> Settings: ...
    @property
    def terms(self) -> Terms: ...
    @property
    def fit(self) -> Plain: ...
    @property
    def law(self) -> ErrorLaw | MeanLaw: ...
    @property
    def gamma(self) -> float: ...
    @property
    def dispersion(self) -> Dispersion | None: ...
    @property
    def tuning(self) -> float: ...
    @property
    def h1(self) -> Choice: ...
    @property
    def h2(self) -> Choice: ...
    @property
    def converged(self) -> bool: ...
    @property
    def n_iter(self) -> int: ...
    @property
    def near_monotone(self) -> bool: ...
    @property
    def is_exact(self) -> bool: ...
    @property
    def total_edf(self) -> float: ...
    @property
    def sample(self) -> Sample: ...
    @property
    def tau(self) -> Trimmer | None: ...

    @property
    def rows(self) -> Rows:
        """The sample's rows, with their final τ and their dispersions."""

    @property
    def source(self) -> Source | None:
        """All the rows with their final τ, if the estimator kept them."""

    @property
    def share(self) -> float:
        """The sample's share of all the rows."""

    @property
    def total(self) -> float:
        """The frequencies of all the rows, added up."""

    @property
    def n_rows(self) -> float:
        """The effective number of rows."""

    @property
    def row_weight(self) -> float:
        """The frequency of one effective row."""

    @property
    def index_and_predictor(self) -> tuple[Floats, Floats]:
        """For each of `rows`, a rising linear function of the index, and the linear predictor."""

    @property
    def residual_gamma(self) -> float:
        """The γ by which the residuals are to be judged."""

    @property
    def n_coefficients(self) -> float:
        """The number of coefficients that the rows must support."""

    @property
    def evidence(self) -> float:
        """The Wald statistic for a flat link, over what fitting pure noise seldom exceeds."""

    @property
    def spreads(self) -> Floats:
        """The standard deviation of each feature."""

    @property
    def ranges(self) -> Floats:
        """The least and the greatest value of each column of numbers, in all the rows."""

    @property
    def idle(self) -> Ints:
        """The features that are constant, or combinations of earlier ones."""

    @property
    def narrow(self) -> dict[str, str]:
        """The given bandwidths that are too small for the data, and what came of that."""


class PointInfluence(Protocol):
    """The empirical influence of points on a fit."""

    def on_coef(self, points: Rows) -> Floats:
        """The influence on the direction, with one row for each point."""

    def on_link(self, points: Rows, u: Floats) -> tuple[Floats, Floats, Floats]:
        """The fields of `LinkInfluence`, at these values of the index."""


class Inference(Protocol):
    """How the error of a `Result` is measured."""

    def read_rows(self) -> None:
        """Make now any pass over all the rows that `uncertainty` will need."""

    def uncertainty(self) -> Uncertainty:
        """The covariance of the coefficients, and the variance of the link."""

    def influence(self, rows: Rows) -> PointInfluence:
        """The influence of points, given all the rows with their τ."""

    def refit(self) -> Refit:
        """The bootstrap's fit to one resample."""

    def link_bias(self) -> tuple[Floats, float]:
        """The link's smoothing bias at its knots, and the share of its variance to add for the
        bias that this cannot show."""
