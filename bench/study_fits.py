"""The study's estimators, and what is recorded of each fit.

Dask workers are sent this file and designs.py, so it imports nothing else from this folder.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from designs import PAPER, Array

import rsim

Records = dict[str, Array]  # each array has one entry per sample

TRIM_RADIUS = 0.4 * np.sqrt(np.log(np.log(PAPER["C0"].n)))
# The links are compared along the square's diagonal, where the true index orders the points.
# It stops short of the corners, which most samples leave empty.
CURVE_POINTS = np.linspace(0.1, 0.9, 100)[:, None] * np.ones(2)


def near_centre(X: Array) -> Array:
    return np.hypot(*(X - 0.5).T) <= TRIM_RADIUS


_PUBLISHED_OPTIONS = {
    "method": "paper",
    "kernel": "epanechnikov",
    "index_bandwidth": np.linspace(0.05, 0.35, 13).tolist(),
    "link_bandwidth": np.linspace(0.05, 0.35, 25).tolist(),
    "trim": near_centre,
}
ESTIMATORS: dict[str, dict[str, Any]] = {
    "classical": {**_PUBLISHED_OPTIONS, "loss": "deviance"},
    "robust": {**_PUBLISHED_OPTIONS, "efficiency": 0.90},
    "default": {},
}


def fit_sample(estimator: str, scheme: str, seed: int) -> dict[str, Any]:
    design, options = PAPER[scheme], ESTIMATORS[estimator]
    sample = design.draw(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rsim.FitWarning)
        fit = rsim.fit(sample.X, sample.y, family=design.family, n_threads=1, **options)
        squares = (fit.predict(sample.X) - sample.truth) ** 2
        curve = fit.predict(CURVE_POINTS)
    # The default states its bandwidths in standard deviations of the index.
    units = 1.0 if options.get("method") == "paper" else fit.index(sample.X).std()
    return {
        "seed": seed,
        "coef": fit.coef,
        "mean_square": squares.mean(),
        "median_square": np.median(squares),
        "bandwidths": units * np.array([fit.index_bandwidth, fit.link_bandwidth]),
        "curve": curve,
    }


def fit_batch(estimator: str, scheme: str, seeds: Sequence[int]) -> Records:
    rows = [fit_sample(estimator, scheme, seed) for seed in seeds]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
