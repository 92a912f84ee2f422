"""The part of `Model` that tells what was estimated, and how well."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from rsim._data.scalars import tuning_constant
from rsim._data.selection import as_keys
from rsim._inference import intervals
from rsim._inference.components import joint_test
from rsim._inference.rows import RowResults
from rsim._inference.tally import Tally
from rsim._pipeline.rows import as_rows
from rsim._results.pricing import Pricing
from rsim._typing import Floats
from rsim.families import Family

if TYPE_CHECKING:
    from rsim._results.findings import Findings, FittedRows
    from rsim._results.summary import Summary


class Estimating(Pricing):
    """The estimates, their intervals, the tests and the summary."""

    _tally: Tally

    @property
    def family(self) -> Family:
        """The family that was fitted."""
        return self._parameters.family

    @property
    def feature_names(self) -> list[str]:
        """The features of the index: each number, and each level but its factor's reference."""
        return list(self._encoding.feature_names)

    @property
    def linear_names(self) -> list[str]:
        """The features that enter beside the link."""
        return list(self._encoding.linear_names)

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The pairs of columns whose interaction was fitted, strongest first."""
        found = {each.name: each for each in self._parameters.components if len(each.axes) == 2}
        ranked = [found[name] for name in self._ranking() if name in found] if found else []
        return [(pair.axis_name(0), pair.axis_name(1)) for pair in ranked]

    @property
    def coef(self) -> Floats:
        """β in the units of X, of length 1.

        Where the link is near monotone, its sign makes the link rise. Otherwise, and always under
        ``method="paper"``, the last non-zero entry is positive.
        """
        return self._parameters.fit.coef.copy()

    @property
    def theta(self) -> Floats:
        """β divided by its last entry."""
        return intervals.theta_of(self.coef)

    @property
    def linear_coef(self) -> Floats:
        """δ, the coefficients of the `linear` columns."""
        return self._parameters.fit.linear_coef.copy()

    @property
    def effects(self) -> Floats:
        """``mean(η')·β``, to set beside a GLM's coefficients if the link is near monotone."""
        return self._tally.mean_slope * self.coef + 0.0

    @property
    def shape(self) -> float:
        """The negative binomial's shape; or γ, for the Gamma, log-Gamma and custom families."""
        return self._nuisance("shape")

    @property
    def scale(self) -> float:
        """The errors' standard deviation, for the Gaussian and log-normal families."""
        return self._nuisance("scale")

    @property
    def power(self) -> float:
        """The Tweedie family's ``p``, in the variance ``dispersion·μ^p``."""
        return self._nuisance("power")

    @property
    def dispersion(self) -> float:
        """The Tweedie family's ``φ``, in the variance ``φ·μ^power``."""
        return self._nuisance("dispersion")

    @property
    def tuning(self) -> float:
        """``c``: a row of deviance ``c²`` loses all weight. It is infinite for a classical fit."""
        return self._parameters.tuning

    @property
    def index_bandwidth(self) -> float:
        """The link's stiffness while the direction was fitted; the paper's ``h1``."""
        return self._parameters.h1.bandwidth

    @property
    def link_bandwidth(self) -> float:
        """The final link's stiffness; the paper's ``h2``."""
        return self._parameters.h2.bandwidth

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return self._parameters.converged

    @property
    def n_iter(self) -> int:
        """The steps of the last minimisation."""
        return self._parameters.n_iter

    @property
    def cv_results(self) -> dict[str, dict[str, Floats]]:
        """For each bandwidth that was cross-validated, its ``"candidates"`` and ``"criterion"``.

        The criterion is the mean held-out ``ρ(√d/c)``, or the mean deviance of a classical fit.
        """
        choices = {"index_bandwidth": self._parameters.h1, "link_bandwidth": self._parameters.h2}
        return {
            name: {"candidates": choice.candidates.copy(), "criterion": choice.criterion.copy()}
            for name, choice in choices.items()
            if len(choice.candidates)
        }

    def cov(self, of: str = "coef") -> Floats:
        """The sandwich covariance.

        Parameters
        ----------
        of : {"coef", "theta", "effects", "linear_coef"}

        Returns
        -------
        ndarray of shape (k, k)
            That of `coef` is singular, since β has length 1.
        """
        return intervals.covariance_of(of, self._parameters.fit, self._uncertainty, self._tally)

    def stderr(self, of: str = "coef") -> Floats:
        """Standard errors.

        Parameters
        ----------
        of : {"coef", "theta", "effects", "linear_coef"}

        Returns
        -------
        ndarray of shape (k,)
        """
        return np.sqrt(np.maximum(self.cov(of).diagonal(), 0))

    def conf_int(self, level: float = 0.95, of: str = "coef") -> Floats:
        """Confidence intervals.

        Those for `coef` are Fieller's: they lie within ±1, need not be symmetric, and whether one
        holds 0 does not depend on the units of X.

        Parameters
        ----------
        level : float, default 0.95
        of : {"coef", "theta", "effects", "linear_coef"}

        Returns
        -------
        ndarray of shape (k, 2)
        """
        variance = self.cov(of).diagonal()
        return intervals.interval_of(of, getattr(self, of), variance, level, self._uncertainty)

    def wald_test(self, columns: Any) -> intervals.WaldTest:
        """Test that some columns of X play no part.

        Parameters
        ----------
        columns : str, int or a list of them
            Names or positions in X. A categorical column stands for all its levels, and
            ``"a:b"`` names a pair.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        encoding = self._encoding
        keys = as_keys(columns, encoding.column_names)
        singles = {*encoding.feature_names, *encoding.linear_names} - {*encoding.column_names}
        named = [key for key in keys if isinstance(key, str) and key in singles]
        asked = {self._component(key, "columns").name for key in keys if key not in named}
        components = [c for c in self._parameters.components if {c.name, c.owner} & asked]
        features = encoding.positions(named) if named or not keys else []
        return joint_test(self._parameters.fit, self._uncertainty, components, features)

    def link_test(self) -> intervals.WaldTest:
        """Test that the link is straight, so that a GLM would do.

        The test measures the link's three smoothest bends. It allows for the estimated direction,
        and does not depend on the bandwidths.

        Returns
        -------
        WaldTest
            With ``statistic``, ``df`` and ``pvalue``.
        """
        return intervals.link_test(self._parameters.fit, self._uncertainty)

    def robust_loss(
        self,
        X: Any,
        y: Any,
        tuning: float | None = None,
        *,
        offset: Any = None,
        sample_weight: Any = None,
        var_weight: Any = None,
    ) -> float:
        """The mean of Tukey's loss on any rows: 0 for an exact fit, and 1 if all are rejected.

        Parameters
        ----------
        X, y : array-like
        tuning : float, optional
            ``c``; by default the model's own. Models can be compared only under the same one.
        offset, sample_weight, var_weight : array-like, optional
            As for `rsim.fit`.

        Returns
        -------
        float
        """
        if tuning is None and self.tuning == math.inf:
            raise ValueError("a classical fit has no tuning constant. Pass one as `tuning`.")
        tuning = self.tuning if tuning is None else tuning_constant(tuning, "tuning")
        read = self._read(X, y, offset=offset, sample_weight=sample_weight, var_weight=var_weight)
        self._on_link_scale(read.X, read.offset)  # which refuses rows that overflow
        rows, c2 = as_rows(read, self.family), tuning * tuning
        share = np.minimum(RowResults.of(self._parameters, rows).deviance, c2) / c2
        return float(np.average(1 - (1 - share) ** 3, weights=rows.frequency))

    def summary(self) -> Summary:
        """What was fitted and how well, the terms by importance, the outliers and any warnings.

        Returns
        -------
        Summary
            It prints as text, shows as HTML in a notebook, and has ``to_frame()``.
        """
        from rsim._results.summary import Summary

        return Summary(self._findings(), self._rows_shown())

    def _findings(self) -> Findings:
        from rsim._results.findings import Findings

        relativities = dict(zip(self._parameters.tabulated, self._relativities or (), strict=False))
        fitted = self._parameters, self._uncertainty, self._tally
        return Findings(*fitted, relativities, self._ranking())

    def _rows_shown(self) -> FittedRows | None:
        return None

    def _nuisance(self, name: str) -> float:
        values = self._parameters.nuisances
        if name not in values:
            has = " and ".join(f"`{each}`" for each in values) or "only its mean"
            raise AttributeError(f"the {self.family.name} family has {has}, not `{name}`.")
        return values[name]
