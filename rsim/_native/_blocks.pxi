# The calls of block terms. This is a part of _core.pyx.

cdef rsim_block_shape block_shape(shape) except *:
    cdef rsim_block_shape out
    out.n_outer, out.n_inner, out.n_hats = shape
    if not (
        0 <= out.n_hats <= 2 and shape[0] * shape[1] < MOST_ENTRIES
        and out.n_inner > (out.n_hats > 0) and out.n_outer > (out.n_hats > 1)
    ):
        raise ValueError(f"no block term has the shape {tuple(shape)}")
    return out


cdef rsim_block_rows block_rows(Call call, rows) except *:
    outer, inner, shape = rows
    cdef size_t n = len(inner)
    return rsim_block_rows(n, call.optional(outer, n), call.data(inner, n), block_shape(shape))


cdef rsim_binned binned(Call call, margin, size_t n) except *:
    size, bins, covariance = margin
    return rsim_binned(
        at_least(size, 1), call.integers(bins, n), call.optional(covariance, size * size)
    )


def locate(rows, margin):
    cdef Call call = Call()
    cdef rsim_rows c_rows = call.rows(rows)
    cdef rsim_margin c_margin = call.margin(margin, &c_rows)
    result = empty(c_rows.n)
    cdef double *out = call.data(result, c_rows.n)
    with nogil:
        kernels.locate(&c_rows, &c_margin, out)
    return result


def block_values(numbers, codes, blocks):
    cdef Call call = Call()
    result = empty(len(numbers))
    cdef rsim_rows c_rows = call.rows((numbers, result, None, None, None, codes, None, None))
    cdef rsim_blocks c_blocks = call.blocks(blocks, &c_rows)
    with nogil:
        check(kernels.block_values(&c_rows, &c_blocks, <double *>c_rows.y))
    return result


def block_add(rows, table, factor, total):
    """`total` changes in place."""
    cdef Call call = Call()
    cdef rsim_block_rows c_rows = block_rows(call, rows)
    cdef double *entries = call.data(table, c_rows.shape.n_outer * c_rows.shape.n_inner)
    cdef double *each = call.optional(factor, c_rows.n)
    cdef double *out = call.changed(total, c_rows.n)
    with nogil:
        kernels.block_add(&c_rows, entries, each, out)


def block_scores(rows, score):
    cdef Call call = Call()
    cdef rsim_block_rows c_rows = block_rows(call, rows)
    result = empty(c_rows.shape.n_outer * c_rows.shape.n_inner)
    cdef double *each = call.data(score, c_rows.n)
    cdef double *out = call.data(result, len(result))
    with nogil:
        kernels.block_scores(&c_rows, each, out)
    return result


def block_gram(rows, weight):
    cdef Call call = Call()
    cdef rsim_block_rows c_rows = block_rows(call, rows)
    cdef rsim_block_shape shape = c_rows.shape
    result = empty((shape.n_outer * shape.n_inner, rsim_n_diagonals(shape.n_hats)))
    cdef double *each = call.data(weight, c_rows.n)
    cdef double *out = call.data(result, result.size)
    with nogil:
        kernels.block_gram(&c_rows, each, out)
    return result


def block_solve(system, smoothing, coef=None, variance=None):
    """The totals. `coef` and `variance` are written to, if they are given."""
    cdef Call call = Call()
    cdef rsim_block_system s
    shape, prior, gram, score, present = system
    s.shape, s.group_size = block_shape(shape), at_least(len(prior), 1)
    s.band = at_least(prior.shape[1], 1) - 1
    cdef size_t n = s.shape.n_outer * s.shape.n_inner, m = at_least(len(smoothing), 1)
    cdef size_t reach = (0, 1, s.shape.n_inner + 1)[s.shape.n_hats]
    if n % s.group_size or s.band < reach:
        raise ValueError(f"a prior of shape {prior.shape} does not fit a table of {tuple(shape)}")
    s.prior = call.data(prior, s.group_size * (s.band + 1))
    s.gram = call.data(gram, n * rsim_n_diagonals(s.shape.n_hats))
    s.score, s.coef = call.data(score, n), call.data(present, n)
    result = empty((2, m))
    cdef double *each = call.data(smoothing, m)
    cdef double *totals = call.data(result, 2 * m)
    cdef double *solution = NULL if coef is None else call.changed(coef, n)
    cdef double *diagonal = NULL if variance is None else call.changed(variance, n)
    with nogil:
        check(kernels.block_solve(&s, m, each, totals, solution, diagonal))
    return result


def screen_pair(scores_and_weights, outer, inner):
    cdef Call call = Call()
    cdef size_t n = len(scores_and_weights)
    cdef rsim_binned down = binned(call, outer, n), across = binned(call, inner, n)
    cdef double *rows = call.data(scores_and_weights, 2 * n)
    cdef double out[3]
    at_least(MOST_ENTRIES, outer[0] * inner[0])
    with nogil:
        check(kernels.screen_pair(n, rows, &down, &across, out))
    return out[0], out[1], out[2]
