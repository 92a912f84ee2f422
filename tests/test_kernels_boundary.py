"""Choosing a build, and what the compiled core refuses."""

import os
import subprocess
import sys

import numpy as np
import pytest
import reference as ref

from rsim._native import native
from rsim._native.records import Curve, Smoother, as_floats

N, K = 10, 3
ROWS, PREDICTOR = ref.make_pass(np.random.default_rng(0), N, K)
SCATTER, LOSS = ref.make_scatter(np.random.default_rng(0), N), ref.make_loss("tabulated")
KNOTS, VECTOR, ROOT = PREDICTOR.knots, np.ones(N), np.eye(K)
BY_KNOT, SMOOTHER = np.ones((len(KNOTS), K)), Smoother(KNOTS, "biweight", 1.0, 4.0, True)

CALLS = {
    "terms": (LOSS, VECTOR, VECTOR),
    "m_scale": (VECTOR, VECTOR, 0.5),
    "inlier_cutoff": (VECTOR, VECTOR, 20.0, 1.0),
    "local": (SCATTER, LOSS, "linear", VECTOR),
    "local_gradient": (SCATTER, LOSS, VECTOR, VECTOR, VECTOR),
    "residuals": (ROWS, PREDICTOR),
    "losses": (ROWS, LOSS, PREDICTOR, 1),
    "sweep": (ROWS, LOSS, PREDICTOR, 2.0),
    "sandwich": (ROWS, LOSS, PREDICTOR, BY_KNOT, ROOT, BY_KNOT, 1.0),
    "smooth": (SMOOTHER, BY_KNOT, KNOTS, 1.0),
    "distances": (ROWS.x, PREDICTOR.centre, ROOT),
    "explained": (np.ones((2, N)), VECTOR, VECTOR, 5),
    "slopes": (KNOTS, KNOTS, False),
    "evaluate": (Curve(KNOTS, KNOTS, KNOTS, 1.0), VECTOR),
    "project": (ROWS.x, PREDICTOR.coef),
    "hash_rows": (ROWS.x, VECTOR, np.ones((2, ROWS.x.shape[1] + 1))),
}
# The argument of each of these calls that may have any length.
ANY_LENGTH = {"local": [3], "evaluate": [1], "explained": [0], "distances": [0], "project": [0, 1]}


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), offset=1).reshape(array.shape)


SPOILERS = {
    "float32": lambda array: array.astype(np.float32),
    "int64": lambda array: array.astype(np.int64),
    "swapped": lambda array: array.astype(array.dtype.newbyteorder()),
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "unaligned": unaligned,
}


def spoiled(value, spoil):
    """Copies of nested tuples, each with one of their arrays spoiled."""
    if isinstance(value, np.ndarray):
        yield spoil(value)
    elif isinstance(value, tuple):
        for i, part in enumerate(value):
            yield from ((*value[:i], bad, *value[i + 1 :]) for bad in spoiled(part, spoil))


@pytest.mark.parametrize("name", CALLS)
def test_an_array_of_the_wrong_kind_is_refused(name):
    getattr(native, name)(*CALLS[name])
    for spoil in SPOILERS.values():
        for arguments in spoiled(CALLS[name], spoil):
            with pytest.raises(ValueError, match=r"float64|contiguous"):
                getattr(native, name)(*arguments)


@pytest.mark.parametrize("name", CALLS)
def test_an_array_that_is_too_short_is_refused(name):
    arguments = CALLS[name]
    for i in set(range(len(arguments))) - set(ANY_LENGTH.get(name, [])):
        for short in spoiled(arguments[i], lambda array: array[:-1]):
            with pytest.raises(ValueError, match="expected"):
                getattr(native, name)(*arguments[:i], short, *arguments[i + 1 :])


@pytest.mark.parametrize("kind", SPOILERS)
def test_as_floats_makes_any_array_acceptable(kind):
    array = as_floats(SPOILERS[kind](np.arange(4.0)))
    assert native.project(array[None], array)[1] == 14


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("terms", (LOSS._replace(law=3), VECTOR)),
        ("terms", (LOSS._replace(law=-1), VECTOR)),
        ("terms", (LOSS._replace(table=None), VECTOR)),
        ("terms", (LOSS, [1.0])),
        ("local", (SCATTER._replace(bandwidth=-1.0), LOSS, "linear", VECTOR)),
        ("local", (SCATTER._replace(kernel="box"), LOSS, "linear", VECTOR)),
        ("local", (ref.make_scatter(np.random.default_rng(0), 0), LOSS, "linear", VECTOR)),
        ("local", (SCATTER, LOSS, "cubic", VECTOR)),
        ("residuals", (ROWS._replace(n_index=K + 1), PREDICTOR)),
        ("residuals", (ROWS._replace(n_index=-1), PREDICTOR)),
        ("residuals", (ROWS, PREDICTOR._replace(knots=KNOTS[:1], values=KNOTS[:1]))),
        ("losses", (ROWS, LOSS, PREDICTOR, 2)),
        ("sandwich", (ROWS, LOSS, PREDICTOR, BY_KNOT, np.ones((K, K + 1)), None, 1.0)),
        ("smooth", (SMOOTHER._replace(bandwidth=np.nan), BY_KNOT, KNOTS, 1.0)),
        ("smooth", (SMOOTHER, KNOTS[:, None], KNOTS, 1.0)),
        ("distances", (ROWS.x, PREDICTOR.centre, np.ones((K, K + 1)))),
        ("explained", (np.ones((2, N)), VECTOR, VECTOR, 0)),
        ("slopes", (KNOTS[:1], KNOTS[:1], False)),
        ("project", (ROWS.x, PREDICTOR.coef, 1)),
        ("project", (ROWS.x, PREDICTOR.coef, 2 * sys.maxsize + 1)),
    ],
)
def test_an_impossible_size_or_option_is_refused(name, arguments):
    with pytest.raises((ValueError, TypeError, OverflowError)):
        getattr(native, name)(*arguments)


def test_a_call_lets_go_of_its_arrays_even_when_it_fails():
    array = np.ones(N)
    before = sys.getrefcount(array)
    native.m_scale(array, array, 0.5)
    with pytest.raises(ValueError, match="expected"):
        native.m_scale(array, array[1:], 0.5)
    assert sys.getrefcount(array) == before


def import_with(choice):
    program = "from rsim._native import native; print(native.current_build())"
    command, environment = [sys.executable, "-P", "-c", program], os.environ | {"RSIM_SIMD": choice}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("choice", native.available_builds())
def test_rsim_simd_forces_a_build(choice):
    assert import_with(choice).stdout.strip() == choice


def test_the_widest_build_is_the_default():
    assert import_with("").stdout.strip() == max(native.available_builds(), key=native.BUILDS.index)


def test_an_unknown_rsim_simd_is_refused_with_the_choices():
    message = import_with("mmx").stderr.splitlines()[-1]
    assert "RSIM_SIMD is 'mmx'" in message
    assert all(build in message for build in native.available_builds())


def test_a_build_that_cannot_run_here_is_refused_and_changes_nothing():
    before = native.current_build()
    for name in {*native.BUILDS, "neon"} - set(native.available_builds()):
        with pytest.raises(ValueError, match="cannot run"):
            native.use_build(name)
    assert native.current_build() == before
