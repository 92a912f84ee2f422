"""The methods that rsim is compared with on frames. Each runs on one thread.

A method takes a frame and its positive responses. It gives a function from new rows to their
predicted log responses.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import noting_warnings
from designs import Array

import rsim

Predictor = Callable[[pd.DataFrame], Array]
Method = Callable[[pd.DataFrame, Array], Predictor]

# LightGBM stops once this many rounds have not helped on a seventh of the rows.
PATIENCE, MOST_ROUNDS, LEARNING_RATE = 40, 2000, 0.05


class Coding:
    """What a careful user does for a peer: dates become their parts, and text becomes categories.
    A level of one training row is pooled with those that are new."""

    def __init__(self, X: pd.DataFrame) -> None:
        text = _with_date_parts(X).select_dtypes(exclude=["number", "bool"])
        counts = {name: _as_text(cells).value_counts() for name, cells in text.items()}
        self._levels = {name: sorted(each.index[each > 1]) for name, each in counts.items()}

    def __call__(self, X: pd.DataFrame) -> pd.DataFrame:
        coded = {}
        for j, (name, cells) in enumerate(_with_date_parts(X).items()):
            if name in self._levels:
                codes = 1 + pd.Index(self._levels[name]).get_indexer(_as_text(cells))
                coded[f"x{j}"] = pd.Categorical(codes, range(1 + len(self._levels[name])))
            else:
                coded[f"x{j}"] = cells.to_numpy(float)
        return pd.DataFrame(coded)


def _as_text(cells: pd.Series) -> pd.Series:
    return cells.astype(object).fillna("").astype(str)


def _with_date_parts(X: pd.DataFrame) -> pd.DataFrame:
    for name, times in X.select_dtypes("datetime").items():
        parts = {
            f"{name} {part}": getattr(times.dt, part) for part in ("day_of_year", "day_of_week")
        }
        X = X.assign(**parts, **{name: (times - pd.Timestamp(0)).dt.days})
    return X


def automatic(X: pd.DataFrame, y: Array) -> Predictor:
    """A Gaussian fit can predict below 0, so predictions are held above a tenth of the least y."""
    fit = noting_warnings(lambda: rsim.autofit(X, y, n_threads=1))[0]
    return lambda new: np.log(noting_warnings(lambda: fit.predict(new))[0].clip(y.min() / 10))


def boosted(X: pd.DataFrame, y: Array, objective: str, weight: Array | None = None) -> Any:
    """LightGBM on coded columns: stopped early, and then fitted to all the rows."""
    import lightgbm

    options = {"objective": objective, "learning_rate": LEARNING_RATE, "feature_fraction": 0.8}
    options |= {"min_data_in_leaf": 10 if len(y) < 2000 else 20, "num_threads": 1, "verbose": -1}

    def rows(chosen: Array) -> lightgbm.Dataset:
        return lightgbm.Dataset(
            X[chosen], y[chosen], weight=None if weight is None else weight[chosen]
        )

    is_held = np.arange(len(y)) % 7 == 0
    stop = [lightgbm.early_stopping(PATIENCE, verbose=False)]
    trial = lightgbm.train(options, rows(~is_held), MOST_ROUNDS, [rows(is_held)], callbacks=stop)
    return lightgbm.train(options, rows(np.ones(len(y), bool)), trial.best_iteration)


def light_gbm(X: pd.DataFrame, y: Array, objective: str = "l2") -> Predictor:
    coded = Coding(X)
    trees = boosted(coded(X), np.log(y), objective)
    return lambda new: trees.predict(coded(new), num_threads=1)


def cat_boost(X: pd.DataFrame, y: Array) -> Predictor:
    from catboost import CatBoostRegressor

    coded = Coding(X)
    factors = list((rows := coded(X)).select_dtypes("category"))
    trees = CatBoostRegressor(thread_count=1, verbose=False, allow_writing_files=False)
    trees.fit(rows, np.log(y), cat_features=factors)
    return lambda new: trees.predict(coded(new), thread_count=1)


def explainable_boosting(X: pd.DataFrame, y: Array) -> Predictor:
    from interpret.glassbox import ExplainableBoostingRegressor

    coded = Coding(X)
    with warnings.catch_warnings(action="ignore"):  # that its plots leave out empty cells
        machine = ExplainableBoostingRegressor(n_jobs=1).fit(coded(X), np.log(y))
    return lambda new: machine.predict(coded(new))


def standardised(X: pd.DataFrame) -> pd.DataFrame:
    """The frame, with each of its numbers in standard deviations."""
    numbers = X.select_dtypes("number")
    return X.assign(**((numbers - numbers.mean()) / numbers.std()))


def glum_gamma(n_rows: int) -> Any:
    """A ridge worth one row makes the levels of a factor identified."""
    from glum import GeneralizedLinearRegressor

    return GeneralizedLinearRegressor(family="gamma", alpha=1 / n_rows, l1_ratio=0)
