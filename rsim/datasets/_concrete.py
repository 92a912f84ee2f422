"""The concrete data, which ship with the package."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def concrete() -> pd.DataFrame:
    """Load the compressive strength of 1,030 samples of concrete.

    Returns
    -------
    pandas.DataFrame
        Seven ingredients in kg/m³ (``cement``, ``blast_furnace_slag``, ``fly_ash``, ``water``,
        ``superplasticizer``, ``coarse_aggregate``, ``fine_aggregate``), ``age`` in days, and the
        response, ``compressive_strength``, in MPa.

    Notes
    -----
    The data are by I-Cheng Yeh (1998), under the licence CC BY 4.0. ``CREDITS.md``, beside the
    data file, has the full credit.
    """
    from importlib.resources import files

    import pandas as pd

    with files("rsim.datasets").joinpath("concrete.csv").open("rb") as file:
        return pd.read_csv(file)
