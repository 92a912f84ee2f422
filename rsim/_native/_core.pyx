# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False
"""The C core on NumPy arrays. Sizes are checked here; src_c/rsim.h says what each call does."""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport uint64_t
from libc.string cimport strcmp

from numpy import empty, uint64, zeros

BUILDS = ("baseline", "avx2", "avx512")
KERNELS = ("epanechnikov", "biweight", "gaussian")
LOCAL_FITS = ("low", "median", "high", "s_location", "constant", "linear", "rough")
GRID_BEND = RSIM_GRID_BEND
N_TOTALS = RSIM_N_TOTALS

cdef enum:
    MAX_BUFFERS = 24  # `sandwich` takes the most

cdef const rsim_kernels *kernels = rsim_kernels_for(<rsim_isa>0)


def available_builds():
    return [name for k, name in enumerate(BUILDS) if rsim_kernels_for(<rsim_isa><int>k) != NULL]


def current_build():
    for k, name in enumerate(BUILDS):
        if rsim_kernels_for(<rsim_isa><int>k) == kernels:
            return name


def use_build(name):
    global kernels
    if name not in available_builds():
        raise ValueError(
            f"RSIM_SIMD is {name!r}, which this machine cannot run. "
            f"Unset it, or choose from {', '.join(available_builds())}."
        )
    kernels = rsim_kernels_for(<rsim_isa><int>BUILDS.index(name))


@cython.final
cdef class Call:
    """The buffers of one call, held until it returns. A typed memoryview of each would cost more
    than the whole computation on a small sample."""

    cdef Py_buffer views[MAX_BUFFERS]
    cdef int count

    def __dealloc__(self):
        for k in range(self.count):
            PyBuffer_Release(&self.views[k])

    cdef double *data(self, array, size_t size) except NULL:
        if self.count == MAX_BUFFERS:
            raise RuntimeError("too many arrays in one call: raise MAX_BUFFERS")
        cdef Py_buffer *view = &self.views[self.count]
        PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
        self.count += 1
        if strcmp(view.format, b"d") != 0 or <size_t>view.len != size * sizeof(double):
            raise ValueError(f"expected {size} aligned float64 values")
        return <double *>view.buf

    cdef double *optional(self, array, size_t size) except? NULL:
        return NULL if array is None else self.data(array, size)

    cdef rsim_curve curve(self, knots, values, slopes) except *:
        cdef size_t n = at_least(len(knots), 2)
        return rsim_curve(n, self.data(knots, n), self.data(values, n), self.data(slopes, n))

    cdef rsim_loss loss(self, loss) except *:
        cdef rsim_loss out = rsim_loss(<rsim_law>0, 0, 0, rsim_curve(0, NULL, NULL, NULL), 0)
        law, out.tuning, out.curvature, table = loss
        if not 0 <= <int>law <= <int>RSIM_TABULATED:
            raise ValueError(f"there is no law number {law}")
        out.law = <rsim_law><int>law
        if out.law == RSIM_TABULATED:
            knots, values, slopes, out.table_width = table
            out.table = self.curve(knots, values, slopes)
        return out

    cdef rsim_rows rows(self, rows) except *:
        cdef size_t n, k, n_index
        x, y, frequency, precision, tau, n_index = rows
        n, k = x.shape
        return rsim_rows(
            n, n_index, at_least(k, n_index) - n_index, self.data(x, n * k), self.data(y, n),
            self.optional(frequency, n), self.optional(precision, n), self.optional(tau, n),
        )

    cdef rsim_predictor predictor(self, predictor, rsim_rows rows, size_t n_curves=1) except *:
        centre, coef, knots, values, monotone, tolerance = predictor
        cdef size_t k = rows.n_index + rows.n_linear, n = at_least(len(knots), 2)
        return rsim_predictor(
            self.data(centre, k), self.data(coef, k), n, self.data(knots, n),
            self.data(values, n_curves * n), monotone, self.optional(tolerance, n),
        )

    cdef rsim_smoother smoother(self, smoother) except *:
        knots, kernel, bandwidth, min_mass, refined = smoother
        cdef size_t n = at_least(len(knots), 1)
        return rsim_smoother(
            n, self.data(knots, n), <rsim_kernel><int>KERNELS.index(kernel), positive(bandwidth),
            min_mass, refined,
        )

    cdef rsim_scatter scatter(self, scatter) except *:
        u, y, frequency, precision, kernel, bandwidth = scatter
        cdef size_t n = at_least(len(u), 1)
        return rsim_scatter(
            n, self.data(u, n), self.data(y, n), self.data(frequency, n),
            self.optional(precision, n), <rsim_kernel><int>KERNELS.index(kernel),
            positive(bandwidth),
        )


cdef size_t at_least(size_t n, size_t least) except? 0:
    if n < least:
        raise ValueError(f"expected at least {least} values, got {n}")
    return n


cdef double positive(double bandwidth) except -1:
    if not bandwidth > 0:
        raise ValueError(f"expected a positive bandwidth, got {bandwidth}")
    return bandwidth


cdef int check(rsim_status status) except -1 nogil:
    if status != RSIM_OK:
        with gil:
            raise MemoryError("not enough memory for the fit's workspace")
    return 0


def terms(loss, residual, precision=None):
    cdef Call call = Call()
    cdef size_t n = len(residual)
    result = empty((5, n))
    cdef rsim_loss c_loss = call.loss(loss)
    cdef double *r = call.data(residual, n)
    cdef double *v = call.optional(precision, n)
    cdef double *out = call.data(result, 5 * n)
    cdef rsim_terms c_terms = rsim_terms(out, out + n, out + 2 * n, out + 3 * n, out + 4 * n)
    with nogil:
        kernels.terms(&c_loss, n, r, v, &c_terms)
    return result


def m_scale(deviance, weight, double b):
    cdef Call call = Call()
    cdef size_t n = len(deviance)
    cdef double *d = call.data(deviance, n)
    cdef double *w = call.data(weight, n)
    with nogil:
        b = kernels.m_scale(n, d, w, b)
    return b


def inlier_cutoff(deviance, weight, double ratio, double start):
    cdef Call call = Call()
    cdef size_t n = len(deviance)
    cdef double *d = call.data(deviance, n)
    cdef double *w = call.data(weight, n)
    with nogil:
        start = kernels.inlier_cutoff(n, d, w, ratio, start)
    return start


def local(scatter, loss, fit, points):
    cdef Call call = Call()
    cdef size_t m = len(points)
    result = empty((2, m))
    cdef rsim_scatter data = call.scatter(scatter)
    cdef rsim_loss c_loss = call.loss(loss)
    cdef rsim_local_fit c_fit = <rsim_local_fit><int>LOCAL_FITS.index(fit)
    cdef double *at = call.data(points, m)
    cdef double *out = call.data(result, 2 * m)
    with nogil:
        check(kernels.local(&data, &c_loss, c_fit, m, at, out, out + m))
    return result


def local_gradient(scatter, loss, points, levels, factors):
    cdef Call call = Call()
    cdef size_t m = len(points)
    cdef rsim_scatter data = call.scatter(scatter)
    cdef rsim_loss c_loss = call.loss(loss)
    by_row, by_point = zeros(data.n), empty(m)
    cdef double *at = call.data(points, m)
    cdef double *level = call.data(levels, m)
    cdef double *factor = call.data(factors, m)
    cdef double *row = call.data(by_row, data.n)
    cdef double *point = call.data(by_point, m)
    with nogil:
        check(kernels.local_gradient(&data, &c_loss, m, at, level, factor, row, point))
    return by_row, by_point


def residuals(rows, predictor):
    cdef Call call = Call()
    cdef rsim_rows c_rows = call.rows(rows)
    cdef rsim_predictor c_predictor = call.predictor(predictor, c_rows)
    result = empty((2, c_rows.n))
    cdef double *out = call.data(result, 2 * c_rows.n)
    with nogil:
        check(kernels.residuals(&c_rows, &c_predictor, out, out + c_rows.n))
    return result


def losses(rows, loss, predictor, size_t n_curves):
    cdef Call call = Call()
    cdef rsim_rows c_rows = call.rows(rows)
    cdef rsim_loss c_loss = call.loss(loss)
    cdef rsim_predictor c_predictor = call.predictor(predictor, c_rows, n_curves)
    result = empty(n_curves)
    cdef double *out = call.data(result, n_curves)
    with nogil:
        check(kernels.losses(&c_rows, &c_loss, &c_predictor, n_curves, out))
    return result


def sweep(rows, loss, predictor, double cutoff):
    """The totals, the Gram matrix and the nodes, end to end, so that blocks add up with `+`."""
    cdef Call call = Call()
    cdef rsim_rows c_rows = call.rows(rows)
    cdef rsim_loss c_loss = call.loss(loss)
    cdef rsim_predictor c_predictor = call.predictor(predictor, c_rows)
    cdef size_t m = c_rows.n_index + c_rows.n_linear + 2
    cdef size_t size = RSIM_N_TOTALS + (m + c_predictor.n_knots) * m
    result = empty(size)
    cdef double *out = call.data(result, size)
    cdef rsim_sums sums = rsim_sums(out, out + RSIM_N_TOTALS, out + RSIM_N_TOTALS + m * m)
    with nogil:
        check(kernels.sweep(&c_rows, &c_loss, &c_predictor, cutoff, &sums))
    return result


def sandwich(rows, loss, predictor, centres, root, drift, double noise):
    """The bread, the meat and the nodes, end to end."""
    cdef Call call = Call()
    cdef rsim_rows c_rows = call.rows(rows)
    cdef rsim_loss c_loss = call.loss(loss)
    cdef rsim_predictor c_predictor = call.predictor(predictor, c_rows)
    cdef size_t k = c_rows.n_index + c_rows.n_linear, knots = c_predictor.n_knots
    cdef size_t rank = root.shape[1], square = rank * rank
    at_least(k, rank)
    result = empty(2 * square + knots)
    cdef double *out = call.data(result, 2 * square + knots)
    cdef rsim_sandwich sums = rsim_sandwich(
        rank, call.data(centres, knots * k), call.data(root, k * rank),
        call.optional(drift, knots * rank), noise, out, out + square, out + 2 * square,
    )
    with nogil:
        check(kernels.sandwich(&c_rows, &c_loss, &c_predictor, &sums))
    return result


def smooth(smoother, nodes, values, double gain):
    cdef Call call = Call()
    cdef rsim_smoother c_smoother = call.smoother(smoother)
    cdef size_t n = c_smoother.n_knots, k = at_least(nodes.shape[1], 2) - 2
    centres, smoothed = empty((n, k)), empty(n)
    cdef double *sums = call.data(nodes, n * (k + 2))
    cdef double *before = call.data(values, n)
    cdef double *centre = call.data(centres, n * k)
    cdef double *after = call.data(smoothed, n)
    cdef double trace = 0
    with nogil:
        check(kernels.smooth(&c_smoother, k, sums, before, gain, centre, after, &trace))
    return centres, smoothed, trace


def smooth_each(smoother, nodes, values, double gain, bandwidths):
    cdef Call call = Call()
    cdef rsim_smoother c_smoother = call.smoother(smoother)
    cdef size_t n = c_smoother.n_knots, k = at_least(nodes.shape[1], 2) - 2, m = len(bandwidths)
    result = empty((m, n))
    cdef double *sums = call.data(nodes, n * (k + 2))
    cdef double *before = call.data(values, n)
    cdef double *widths = call.data(bandwidths, m)
    cdef double *out = call.data(result, m * n)
    with nogil:
        check(kernels.smooth_each(&c_smoother, k, sums, before, gain, m, widths, out))
    return result


def step(point, sums, change, bint turn):
    """The parameters' change, the step's size, the Hessian and the plane. `change` is updated."""
    cdef Call call = Call()
    cdef size_t k, p, r, n = len(change)
    root, parameters, r, centres, gain, noise = point
    totals, gram, nodes = sums
    k, p = root.shape
    at_least(k, at_least(p, r))
    move, plane, hessian = empty(p), empty((k, p)), empty((p, p))
    cdef rsim_point at = rsim_point(
        k, p, r, n, call.data(root, k * p), call.data(parameters, p), call.data(centres, n * k),
        gain, noise,
    )
    cdef rsim_sums c_sums = rsim_sums(
        call.data(totals, RSIM_N_TOTALS), call.data(gram, (k + 2) * (k + 2)),
        call.data(nodes, n * (k + 2)),
    )
    cdef rsim_step out = rsim_step(
        call.data(move, p), call.data(change, n), call.data(plane, k * p),
        call.data(hessian, p * p), 0,
    )
    with nogil:
        check(kernels.step(&at, &c_sums, turn, &out))
    return move, out.size, hessian, plane


def ranges(matrix):
    cdef Call call = Call()
    cdef size_t n, q
    n, q = matrix.shape
    result = empty((2, q))
    cdef double *x = call.data(matrix, n * q)
    cdef double *out = call.data(result, 2 * q)
    with nogil:
        check(kernels.ranges(n, q, x, out))
    return result


def whiten(covariance):
    cdef Call call = Call()
    cdef size_t q = len(covariance)
    result = empty((q, q))
    cdef double *given = call.data(covariance, q * q)
    cdef double *out = call.data(result, q * q)
    with nogil:
        check(kernels.whiten(q, given, out))
    return result


def distances(matrix, centre, root):
    cdef Call call = Call()
    cdef size_t n = len(matrix), q = len(centre), rank = root.shape[1]
    at_least(q, rank)
    result = empty(n)
    cdef double *x = call.data(matrix, n * q)
    cdef double *middle = call.data(centre, q)
    cdef double *factor = call.data(root, q * rank)
    cdef double *out = call.data(result, n)
    with nogil:
        check(kernels.distances(n, q, x, middle, rank, factor, out))
    return result


def explained(indices, scores, weight, size_t n_bins):
    """More bins than the core has room for count as that many."""
    cdef Call call = Call()
    cdef size_t m = len(indices), n = len(scores)
    n_bins = min(at_least(n_bins, 1), <size_t>RSIM_MAX_BINS)
    result = empty(m)
    cdef double *u = call.data(indices, m * n)
    cdef double *score = call.data(scores, n)
    cdef double *w = call.data(weight, n)
    cdef double *out = call.data(result, m)
    with nogil:
        kernels.explained(m, n, u, score, w, n_bins, out)
    return result


def slopes(knots, values, bint monotone):
    cdef Call call = Call()
    result = empty(len(knots))
    cdef rsim_curve curve = call.curve(knots, values, result)
    rsim_slopes(curve.n, curve.knots, curve.values, monotone, <double *>curve.slopes)
    return result


def evaluate(curve, points, bint derivative=False):
    cdef Call call = Call()
    cdef size_t n = len(points)
    cdef double reach
    knots, values, knot_slopes, reach = curve
    result = empty(n)
    cdef rsim_curve c_curve = call.curve(knots, values, knot_slopes)
    cdef double *u = call.data(points, n)
    cdef double *out = call.data(result, n)
    with nogil:
        rsim_evaluate(&c_curve, reach, derivative, n, u, out)
    return result


def project(matrix, coef, size_t first=0):
    """The columns from `first` on, times `coef`; then the least and the greatest result."""
    cdef Call call = Call()
    cdef size_t n, stride, q = len(coef)
    cdef double span[2]
    n, stride = matrix.shape
    at_least(at_least(stride, first) - first, q)
    result = empty(n)
    cdef double *x = call.data(matrix, n * stride)
    cdef double *b = call.data(coef, q)
    cdef double *out = call.data(result, n)
    with nogil:
        rsim_project(n, q, stride, x + first, b, out, span)
    return result, span[0], span[1]


def hash_rows(matrix, response, steps=None):
    """A hash of the values, or with `steps`, (middle, per_unit), of their rounded places."""
    cdef Call call = Call()
    cdef size_t n, q
    n, q = matrix.shape
    result = empty(n)
    cdef double *x = call.data(matrix, n * q)
    cdef double *y = call.data(response, n)
    cdef uint64_t *out = <uint64_t *>call.data(result, n)
    cdef double *middle = call.optional(steps, 2 * (q + 1))
    with nogil:
        if middle == NULL:
            rsim_hash_rows(n, q, x, y, out)
        else:
            check(kernels.hash_steps(n, q, x, y, middle, middle + q + 1, out))
    return result.view(uint64)
