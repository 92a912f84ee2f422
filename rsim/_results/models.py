"""`Model` and `Fit`: how each is made, from a file or from rows. Their bases hold the rest."""

from __future__ import annotations

import os
from typing import Any

from rsim._estimation.uncertainty import Uncertainty
from rsim._inference.importances import approximate_importances
from rsim._inference.parameters import Parameters
from rsim._inference.relativities import Relativities
from rsim._inference.tally import Tally
from rsim._pipeline.memory import Outcome
from rsim._pipeline.refit import refit
from rsim._results.diagnosing import Diagnosing
from rsim._results.estimating import Estimating
from rsim._typing import Floats


class Model(Estimating):
    """The model ``y = η(βᵀx) + δᵀz + ε``, as `rsim.load` and `rsim.dask.fit` return it.

    It holds no training rows. `Fit` extends it with the results for each row.

    Attributes
    ----------
    metadata : dict
        Your own notes, in JSON types. `save` writes them and `rsim.load` restores them.
    """

    __module__ = "rsim"

    def __init__(
        self,
        parameters: Parameters,
        uncertainty: Uncertainty,
        tally: Tally,
        relativities: tuple[Relativities, ...] | None = None,
        importances: Floats | None = None,
    ) -> None:
        self._parameters, self._uncertainty, self._tally = parameters, uncertainty, tally
        if importances is None:
            importances = approximate_importances(parameters, uncertainty, relativities)
        self._relativities, self._importances = relativities, importances
        self.metadata: dict[str, Any] = {}

    def refit(
        self,
        X: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        var_weight: Any = None,
        offset: Any = None,
        cluster: Any = None,
        missing: str = "same",
        trim: Any = "same",
        n_threads: int | None = None,
    ) -> Fit:
        """Fit new rows quickly: from this fit, with these bandwidths, and with no search.

        The options are kept, and so are the columns that `select` chose. A curve may gain a bend.

        Parameters
        ----------
        X, y : array-like
            With the columns and levels that this model knows.
        sample_weight, var_weight, offset, cluster, n_threads
            As for `rsim.fit`.
        missing : {"same", "raise", "drop", "keep"}
            By default "keep" if this model kept its gaps, and otherwise "raise".
        trim : "same", "auto", None or callable
            A function given to `rsim.fit` is not kept, so it must be given again here.

        Returns
        -------
        Fit
        """
        self._require_offset(offset)
        vectors = {"sample_weight": sample_weight, "var_weight": var_weight, "offset": offset}
        if isinstance(missing, str) and missing == "same":
            missing = "keep" if self._encoding.keeps_gaps else "raise"
        reading = {**vectors, "cluster": cluster, "missing": missing}
        return Fit(refit(self._parameters, X, y, trim, n_threads, **reading), trim)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, atomically and without any training rows.

        Parameters
        ----------
        path : str or path-like
        """
        from rsim._results.saving import Parts, write_model

        fitted = self._parameters, self._uncertainty, self._tally
        write_model(path, Parts(*fitted, self.metadata, self._relativities, self._importances))

    def __repr__(self) -> str:
        return f"<rsim.{type(self).__name__}: {self.family!r}, {len(self.coef)} features>"


class Fit(Diagnosing, Model):
    """What `rsim.fit` returns: a `Model`, and its results for each input row."""

    __module__ = "rsim"

    def __init__(self, outcome: Outcome, trim: Any = None) -> None:
        self._estimate, self._inference, self._results = outcome[:3]
        self._kept, self._row_labels, self._weightless = outcome[3:]
        self._parameters, self.metadata = outcome.results.parameters, {}
        self._trim = trim if callable(trim) else None


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` wrote. Nothing in the file is ever run.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Model

    Raises
    ------
    ValueError
        If the file is truncated, edited, or from a later format; the message says which.
    """
    from rsim._results.saving import read_model

    parameters, uncertainty, tally, metadata, relativities, importances = read_model(path)
    model = Model(parameters, uncertainty, tally, relativities, importances)
    model.metadata = metadata
    return model
