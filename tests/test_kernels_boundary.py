"""Choosing a build, and what the compiled core refuses."""

import os
import subprocess
import sys

import numpy as np
import pytest
import reference_fits as dense
from kernel_inputs import (
    SPARSE_KINDS,
    make_correction,
    make_design,
    make_loss,
    make_pass,
    make_problem,
    make_scatter,
)

from rsim._native import native
from rsim._native.block_records import Binned, BlockRows, Blocks, BlockShape, BlockSystem, Margin
from rsim._native.records import TWEEDIE, Control, Curve, Rows, SparseTerm, as_floats

N, K, RNG = 10, 3, np.random.default_rng(0)
DESIGN = make_design(RNG, K, SPARSE_KINDS[::-1])
ROWS, COEF = make_pass(RNG, N, DESIGN)
SCATTER, LOSS = make_scatter(RNG, N), make_loss("tabulated")
POISSON = make_loss("poisson")._replace(correction=make_correction(RNG, 3))
KNOTS, VECTOR, ROOT, CENTRE = DESIGN.link, np.ones(N), np.eye(K), np.ones(K)
PROBLEM, N_LINK = make_problem(ROWS, DESIGN), len(KNOTS) + 2
ALONG, FOLD = Rows(np.ones((N, 1)), VECTOR), np.arange(N, dtype=np.int32) % 2
LINK = (KNOTS, COEF[:N_LINK], dense.roughness(N_LINK))
MARGIN, SHAPE, TABLE = Margin(0, len(KNOTS), KNOTS), BlockShape(2, 3, 1), np.ones(6)
PLACES = BlockRows(VECTOR, VECTOR, SHAPE)
SYSTEM = BlockSystem(SHAPE, np.tile([3.0, 1.0], (3, 1)), np.ones((6, 2)), TABLE, TABLE)


def solver_call(problem=PROBLEM):
    start = COEF.copy(), np.ones((2, len(problem.penalties)))
    return (ROWS, DESIGN, LOSS, 2.0, None, problem, Control(0.1, 0), *start, 1.0)


def with_term(term):
    """The arguments of `place`, with as many coefficients as this one sparse term asks for."""
    return ROWS, DESIGN._replace(sparse=(term,)), np.ones(N_LINK + K + 1 + max(term.size, 0))


def with_penalty(**changes):
    penalties = PROBLEM.penalties[0], PROBLEM.penalties[1]._replace(**changes)
    return solver_call(PROBLEM._replace(penalties=penalties))


CALLS = {
    "terms": (POISSON, VECTOR, VECTOR, VECTOR),
    "tuning_sums": (LOSS, VECTOR, VECTOR, VECTOR, VECTOR),
    "m_scale": (VECTOR, VECTOR, 0.5),
    "inlier_cutoff": (VECTOR, VECTOR, 20.0, 1.0),
    "local": (SCATTER, LOSS, "linear", VECTOR),
    "local_gradient": (SCATTER, LOSS, VECTOR, VECTOR, VECTOR),
    "place": (ROWS, DESIGN, COEF),
    "jacobian": (ROWS, DESIGN, COEF),
    "sweep": (ROWS, DESIGN, COEF, LOSS, 2.0, "working"),
    "minimise": solver_call(PROBLEM._replace(penalties=PROBLEM.penalties[:1])),
    "validate": (ALONG, FOLD, 2, *LINK, LOSS, VECTOR),
    "spline_basis": (KNOTS, VECTOR),
    "ranges": (ROWS.x,),
    "moments": (ROWS.x, VECTOR),
    "concentrate": (ROWS.x, np.ones(N), np.inf, 0.1),
    "distances": (ROWS.x, CENTRE, ROOT),
    "explained": (np.ones((2, N)), VECTOR, VECTOR, 5),
    "slopes": (KNOTS, KNOTS, False),
    "evaluate": (Curve(KNOTS, KNOTS, KNOTS, 1.0), VECTOR),
    "project": (ROWS.x, CENTRE),
    "hash_rows": (ROWS, np.ones((2, K + 1))),
    "local_basis": (KNOTS, VECTOR),
    "quadratic_forms": (ROOT, np.ones((N, 2)), np.ones((N, 2), np.int32)),
    "locate": (ROWS, MARGIN),
    "block_values": (ROWS.x, ROWS.codes, Blocks((MARGIN,), ((-1, 0, np.ones(len(KNOTS))),))),
    "block_add": (PLACES, TABLE, VECTOR, VECTOR.copy()),
    "block_scores": (PLACES, VECTOR),
    "block_gram": (PLACES, VECTOR),
    "block_solve": (SYSTEM, VECTOR, TABLE.copy(), TABLE.copy()),
    "screen_pair": (np.ones((N, 2)), Binned(K, FOLD, ROOT), Binned(2, FOLD, None)),
}
# The arguments of these calls that may have any length.
ANY_LENGTH = {
    "tuning_sums": [4],
    "local": [3],
    "validate": [7],
    "spline_basis": [0, 1],
    "ranges": [0],
    "evaluate": [1],
    "explained": [0],
    "distances": [0],
    "project": [0, 1],
    "local_basis": [0, 1],
    "locate": [1],
    "block_values": [2],
    "block_solve": [0, 1],
}


def unaligned(array):
    return np.frombuffer(bytearray(1) + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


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


def test_every_kernel_is_tried_here():
    compiled = {name for name, value in vars(native).items() if type(value) is type(native.terms)}
    assert compiled - set(CALLS) == {"available_builds", "current_build", "use_build"}


@pytest.mark.parametrize("name", CALLS)
def test_an_array_of_the_wrong_kind_is_refused(name):
    getattr(native, name)(*CALLS[name])
    for spoil in SPOILERS.values():
        for arguments in spoiled(CALLS[name], spoil):
            with pytest.raises(ValueError, match=r"float64|int32|contiguous"):
                getattr(native, name)(*arguments)


@pytest.mark.parametrize("name", CALLS)
def test_an_array_that_is_too_short_is_refused(name):
    arguments = CALLS[name]
    for i in set(range(len(arguments))) - set(ANY_LENGTH.get(name, [])):
        for short in spoiled(arguments[i], lambda array: array[:-1]):
            with pytest.raises(ValueError, match=r"expected|does not fit"):
                getattr(native, name)(*arguments[:i], short, *arguments[i + 1 :])


@pytest.mark.parametrize("kind", SPOILERS)
def test_as_floats_makes_any_array_acceptable(kind):
    array = as_floats(SPOILERS[kind](np.arange(4.0)))
    assert native.project(array[None], array)[1] == 14


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("terms", (LOSS._replace(law=TWEEDIE + 1), VECTOR)),
        ("terms", (LOSS._replace(law=-1), VECTOR)),
        ("terms", (LOSS._replace(table=None), VECTOR)),
        ("terms", (LOSS, [1.0])),
        ("local", (SCATTER._replace(bandwidth=-1.0), LOSS, "linear", VECTOR)),
        ("local", (SCATTER._replace(kernel="box"), LOSS, "linear", VECTOR)),
        ("local", (make_scatter(np.random.default_rng(0), 0), LOSS, "linear", VECTOR)),
        ("local", (SCATTER, LOSS, "cubic", VECTOR)),
        ("terms", (POISSON, VECTOR)),
        (
            "terms",
            (POISSON._replace(correction=POISSON.correction._replace(step=0.0)), *[VECTOR] * 3),
        ),
        ("local", (SCATTER, POISSON, "linear", VECTOR)),
        ("local_gradient", (SCATTER, POISSON, VECTOR, VECTOR, VECTOR)),
        ("place", (ROWS._replace(codes=None), DESIGN, COEF)),
        ("place", (ROWS._replace(x=VECTOR), DESIGN, COEF)),
        ("place", (ROWS, DESIGN._replace(link=KNOTS[:1]), COEF[len(KNOTS) - 1 :])),
        ("place", with_term(SparseTerm(len(SPARSE_KINDS), -1, True, 4))),
        ("place", with_term(SparseTerm(0, K, True, 4))),
        ("place", with_term(SparseTerm(0, -1, True, 0))),
        ("place", with_term(SparseTerm(0, -1, True, -1))),
        ("place", with_term(SparseTerm(-1, -1, True, N_LINK, KNOTS))),
        ("place", with_term(SparseTerm(-1, 0, True, N_LINK - 1, KNOTS))),
        ("place", with_term(SparseTerm(-1, 0, True, 2))),
        ("sweep", (ROWS, DESIGN, COEF, LOSS, 2.0, "expected")),
        ("minimise", with_penalty(first=len(COEF))),
        ("minimise", with_penalty(first=-1)),
        ("minimise", with_penalty(matrix=np.ones((2, 3)))),
        ("minimise", with_penalty(matrix=np.eye(len(COEF) - N_LINK))),  # dense over the corner
        ("validate", (ALONG, FOLD, 1, *LINK, LOSS, VECTOR)),
        ("validate", (ALONG, FOLD, -1, *LINK, LOSS, VECTOR)),
        ("validate", (ALONG, FOLD, 2, *LINK, LOSS, VECTOR[:0])),
        ("validate", (ALONG._replace(x=np.ones((N, 0))), FOLD, 2, *LINK, LOSS, VECTOR)),
        ("validate", (ROWS, FOLD, 2, *LINK, LOSS, VECTOR)),
        ("spline_basis", (KNOTS[:1], VECTOR)),
        ("spline_basis", (KNOTS, VECTOR, 3)),
        ("spline_basis", (KNOTS, VECTOR, -1)),
        ("moments", (ROWS.x[:0], VECTOR[:0])),
        ("concentrate", (np.ones((N, 0)), np.ones(N), 1.0, 0.1)),
        ("distances", (ROWS.x, CENTRE, np.ones((K, K + 1)))),
        ("explained", (np.ones((2, N)), VECTOR, VECTOR, 0)),
        ("slopes", (KNOTS[:1], KNOTS[:1], False)),
        ("locate", (ROWS, MARGIN._replace(column=K))),
        ("locate", (ROWS, MARGIN._replace(flag=K))),
        ("locate", (ROWS, Margin(len(SPARSE_KINDS), 3))),
        ("block_values", (ROWS.x, ROWS.codes, Blocks((MARGIN,), ((-1, 1, TABLE),)))),
        ("block_scores", (PLACES._replace(shape=BlockShape(2, 1, 1)), VECTOR)),
        ("block_scores", (PLACES._replace(shape=BlockShape(2, 3, 3)), VECTOR)),
        ("block_values", (ROWS.x, ROWS.codes, Blocks((MARGIN,), ((-1, 0, TABLE[:2]),)))),
        ("locate", (ROWS, MARGIN._replace(size=len(KNOTS) - 1))),
        ("block_solve", (SYSTEM._replace(gram=np.ones((5, 2))), VECTOR)),
        ("block_solve", (SYSTEM._replace(score=TABLE[1:]), VECTOR)),
        ("block_solve", (SYSTEM._replace(coef=TABLE[1:]), VECTOR)),
        ("block_solve", (SYSTEM._replace(prior=np.ones((3, 1))), VECTOR)),
        ("block_solve", (SYSTEM._replace(prior=np.ones((4, 2))), VECTOR)),
        ("quadratic_forms", (ROOT, np.ones((N, 2)), np.full((N, 2), K, np.int32))),
        ("project", (ROWS.x, CENTRE, 1)),
        ("project", (ROWS.x, CENTRE, 2 * sys.maxsize + 1)),
    ],
)
def test_an_impossible_size_or_option_is_refused(name, arguments):
    with pytest.raises((ValueError, TypeError, OverflowError)):
        getattr(native, name)(*arguments)


@pytest.mark.parametrize("place", [7, 8])
def test_the_solver_refuses_to_write_to_a_read_only_array(place):
    arguments = solver_call()
    arguments[place].flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        native.minimise(*arguments)


def test_concentrate_refuses_to_write_to_a_read_only_array():
    distance = np.ones(N)
    distance.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        native.concentrate(ROWS.x, distance, 1.0, 0.1)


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


@pytest.mark.parametrize("choice", ["", "avx512"])
def test_the_widest_build_is_the_default_and_stands_in_for_avx512(choice):
    widest = max(native.available_builds(), key=native.BUILDS.index)
    assert import_with(choice).stdout.strip() == widest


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
