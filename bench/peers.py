"""The methods that rsim is compared with on frames. Each runs on one thread.

A method takes a frame whose factors are categorical, its positive responses, and the rows to
predict. It gives their predicted log responses, and the processor seconds that the fit alone took.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import fit_quietly, run_r
from designs import Array
from threadpoolctl import threadpool_limits

Method = Callable[[pd.DataFrame, Array, pd.DataFrame], tuple[Array, float]]

# A number gets a curve if it has a value for each of the ten basis functions, and a factor with
# more levels than that is shrunk as a random effect.
BAM = """
suppressMessages(library(mgcv))
framed <- function(matrix) {
  frame <- as.data.frame(matrix)
  for (j in which(levels > 0)) frame[[j]] <- factor(frame[[j]], seq_len(levels[j]) - 1)
  frame
}
rows <- framed(x)
term <- function(name) {
  if (length(unique(rows[[name]])) <= 10) return(name)
  sprintf('s(%s, bs = "%s")', name, if (is.factor(rows[[name]])) "re" else "cr")
}
model <- reformulate(sapply(names(rows), term), "y")
rows$y <- y
spent <- system.time(fit <- bam(model, data = rows, discrete = TRUE))
result <- c(sum(spent[1:2]), predict(fit, framed(new), discrete = FALSE))
"""


def clocked(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    with threadpool_limits(1):
        began = time.process_time()
        return call(*arguments, **options), time.process_time() - began


def standardised(X: pd.DataFrame, new: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both frames in the units of `X`, and within its range, so that no peer has to extrapolate."""
    X, new = X.copy(), new.copy()
    for name, column in X.select_dtypes("number").items():
        for frame in (new, X):
            held = frame[name].clip(column.min(), column.max())
            frame[name] = (held - column.mean()) / column.std()
    return X, new


def single_index(
    X: pd.DataFrame, y: Array, new: pd.DataFrame, **options: Any
) -> tuple[Array, float]:
    fit, seconds = clocked(fit_quietly, X, y, family="gamma", **options)
    return np.log(fit.predict(new)), seconds


def glum_gamma(n_rows: int) -> Any:
    """A ridge worth one row makes the levels of a factor identified."""
    from glum import GeneralizedLinearRegressor

    return GeneralizedLinearRegressor(family="gamma", alpha=1 / n_rows, l1_ratio=0)


def gamma_glm(X: pd.DataFrame, y: Array, new: pd.DataFrame) -> tuple[Array, float]:
    X, new = standardised(X, new)
    model, seconds = clocked(glum_gamma(len(y)).fit, X, y)
    return np.log(model.predict(new)), seconds


def huber_line(X: pd.DataFrame, y: Array, new: pd.DataFrame) -> tuple[Array, float]:
    from sklearn.linear_model import HuberRegressor

    x, rows = (pd.get_dummies(frame).to_numpy(float) for frame in standardised(X, new))
    model, seconds = clocked(HuberRegressor(alpha=1.0, max_iter=5000).fit, x, np.log(y))
    return model.predict(rows), seconds


def additive_model(X: pd.DataFrame, y: Array, new: pd.DataFrame) -> tuple[Array, float]:
    levels = np.array([len(getattr(kind, "categories", ())) for kind in X.dtypes])
    x, rows = (
        frame.apply(lambda c: c.cat.codes if c.dtype == "category" else c).to_numpy(float)
        for frame in standardised(X, new)
    )
    result = run_r(BAM, x=x, y=np.log(y), new=rows, levels=levels)
    return result[1:], float(result[0])


def boosted_trees(X: pd.DataFrame, y: Array, new: pd.DataFrame) -> tuple[Array, float]:
    """Absolute error is the loss under which trees best withstand wrong responses."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    trees = HistGradientBoostingRegressor(loss="absolute_error", max_iter=300, random_state=0)
    _, seconds = clocked(trees.fit, X, np.log(y))
    return clocked(trees.predict, new)[0], seconds
