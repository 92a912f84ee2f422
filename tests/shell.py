"""Running the command on a small file of costs."""

import io
import json
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import rsim
from rsim._command import main

# Fixed bandwidths skip cross-validation, which these tests are not about.
QUICK = "--index-bandwidth 0.8 --link-bandwidth 0.8"
FIT = f"fit data.csv --response cost --family gamma {QUICK}"
SETTINGS = {"family": "gamma", "index_bandwidth": 0.8, "link_bandwidth": 0.8}
SPOILED_ROW = 17


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    def frame(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))

    def error(self):
        assert self.status != 0
        assert self.out == ""
        (line,) = [line for line in self.err.splitlines() if not line.startswith("rsim: warning")]
        assert line.startswith("rsim: error: ")
        return line


@pytest.fixture
def run(capsys):
    def run(line, *more):
        return Result(main([*line.split(), *more]), *capsys.readouterr())

    return run


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Write data.csv in a fresh working folder, and return its frame."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "stay": rng.integers(1, 30, 120).astype(float),
            "age": rng.uniform(20, 80, 120).round(1),
            "ward": rng.choice(["east", "west", "07"], 120),
            "grade": rng.choice([1, 2, 3], 120),
            "years": rng.uniform(0.5, 2, 120).round(2),
        }
    )
    mean = 100 * frame.stay**0.8 * np.exp(frame.age / 50) * frame.years
    frame["cost"] = (mean * rng.gamma(30, 1 / 30, 120)).round(2)
    frame.loc[SPOILED_ROW - 1, "cost"] *= 1024
    monkeypatch.chdir(tmp_path)
    frame.to_csv("data.csv", index=False)
    return frame


def library_fit(X, y, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rsim.FitWarning)
        return rsim.fit(X, y, **SETTINGS, **settings)


def spoil(frame, column, value, row=5):
    frame = frame.astype({column: object})
    frame.loc[row - 1, column] = value
    frame.to_csv("data.csv", index=False)
