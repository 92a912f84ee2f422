# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False
"""The C core on NumPy arrays. Sizes are checked here; src_c/rsim.h says what each call does."""

cimport cython
from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int32_t, uint64_t
from libc.string cimport memcpy, memset, strcmp

from numpy import empty, int32, uint64, zeros

BUILDS = ("baseline", "avx2")
KERNELS = ("epanechnikov", "biweight", "gaussian")
LOCAL_FITS = ("low", "median", "high", "s_location", "constant", "linear", "rough")
WEIGHTINGS = ("working", "observed", "squared_score", "plain")
N_TOTALS = RSIM_N_TOTALS

cdef enum:
    MAX_BUFFERS = 32  # beyond these, a call passes its buffers on to another
    MOST_ENTRIES = 2147483647  # in a block term's table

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
    cdef Call overflow
    cdef list arrays  # of structs

    def __dealloc__(self):
        for k in range(self.count):
            PyBuffer_Release(&self.views[k])

    cdef void *allocate(self, size_t n, size_t size) except NULL:
        memory = bytearray((n + 1) * size)
        self.arrays = self.arrays or []
        self.arrays.append(memory)
        return <char *>memory

    cdef Py_buffer *hold(self, array) except NULL:
        if self.count == MAX_BUFFERS:
            self.overflow = self.overflow or Call()
            return self.overflow.hold(array)
        PyObject_GetBuffer(array, &self.views[self.count], PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
        self.count += 1
        return &self.views[self.count - 1]

    cdef double *data(self, array, size_t size) except NULL:
        cdef Py_buffer *view = self.hold(array)
        if strcmp(view.format, b"d") != 0 or <size_t>view.len != size * sizeof(double):
            raise ValueError(f"expected {size} aligned float64 values")
        return <double *>view.buf

    cdef double *changed(self, array, size_t size) except NULL:
        if self.hold(array).readonly:
            raise ValueError("expected an array to write to, got a read-only one")
        return self.data(array, size)

    cdef int32_t *integers(self, array, size_t size) except NULL:
        cdef Py_buffer *view = self.hold(array)
        if view.format[0] not in b"il" or view.itemsize != 4 or <size_t>view.len != size * 4:
            raise ValueError(f"expected {size} aligned int32 values")
        return <int32_t *>view.buf

    cdef double *optional(self, array, size_t size) except? NULL:
        return NULL if array is None else self.data(array, size)

    cdef rsim_curve curve(self, knots, values, slopes) except *:
        cdef size_t n = at_least(len(knots), 2)
        return rsim_curve(n, self.data(knots, n), self.data(values, n), self.data(slopes, n))

    cdef rsim_loss loss(self, loss) except *:
        cdef rsim_loss out
        memset(&out, 0, sizeof(out))
        law, out.tuning, out.curvature, table, out.convex, out.parameter, correction = loss
        if not 0 <= <int>law <= <int>RSIM_TWEEDIE:
            raise ValueError(f"there is no law number {law}")
        out.law = <rsim_law><int>law
        if out.law == RSIM_TABULATED:
            knots, values, slopes, out.table_width = table
            out.table = self.curve(knots, values, slopes)
        elif out.law > RSIM_TABULATED and correction is not None:
            out.correction = self.correction(correction)
        return out

    cdef rsim_loss residual_loss(self, loss) except *:
        cdef rsim_loss out = self.loss(loss)
        if out.law > RSIM_TABULATED:
            raise ValueError(f"expected a law of residuals, got law number {<int>out.law}")
        return out

    cdef rsim_correction correction(self, correction) except *:
        start, step, values, slopes, log_precisions, shift = correction
        cdef size_t levels = at_least(len(values), 1), n = at_least(values.shape[1], 2)
        return rsim_correction(
            n, levels, start, positive(step), shift, self.data(values, levels * n),
            self.data(slopes, levels * n), self.data(log_precisions, levels),
        )

    cdef rsim_rows rows(self, rows) except *:
        cdef size_t n, p, f
        x, y, frequency, precision, tau, codes, offset, _ = rows
        n, p = x.shape
        f = 0 if codes is None else codes.shape[1]
        cdef int32_t *levels = NULL
        if f:
            levels = self.integers(codes, n * f)
        return rsim_rows(
            n, p, f, self.data(x, n * p), levels, self.data(y, n),
            self.optional(frequency, n), self.optional(precision, n), self.optional(tau, n),
            self.optional(offset, n),
        )

    cdef rsim_spline spline(self, knots) except *:
        if knots is None:
            return rsim_spline(0, NULL)
        return rsim_spline(at_least(len(knots), 2), self.data(knots, len(knots)))

    cdef rsim_margin margin(self, margin, rsim_rows *rows) except *:
        cdef rsim_margin out
        cdef int cycle
        out.column, out.size, knots, out.flag, cycle = margin
        cdef rsim_spline spline = self.spline(knots)
        cdef int n_columns = rows.n_factors if knots is None else rows.n_numbers
        out.cycle, out.n_knots, out.knots = <rsim_cycle>cycle, spline.n_knots, spline.knots
        if not (
            0 <= out.column < n_columns and out.flag < <int>rows.n_numbers
            and 0 <= cycle <= <int>RSIM_DAY and max(out.n_knots, 1) <= out.size < MOST_ENTRIES
        ):
            raise ValueError("a margin does not fit these rows")
        return out

    cdef rsim_blocks blocks(self, blocks, rsim_rows *rows) except *:
        margins, terms = blocks
        cdef int m = len(margins)
        cdef size_t size
        cdef rsim_margin *axes = <rsim_margin *>self.allocate(m, sizeof(rsim_margin))
        cdef rsim_block *tables = <rsim_block *>self.allocate(len(terms), sizeof(rsim_block))
        cdef rsim_block *term
        for k in range(m):
            axes[k] = self.margin(margins[k], rows)
        for k in range(len(terms)):
            term = tables + <size_t>k
            term.outer, term.inner, table = terms[k]
            if not (-1 <= term.outer < m and 0 <= term.inner < m) or (
                term.outer >= 0 and axes[term.outer].n_knots and not axes[term.inner].n_knots
            ):
                raise ValueError(f"block term {k} does not fit its margins")
            size = axes[term.inner].size * (axes[term.outer].size if term.outer >= 0 else 1)
            term.table = self.data(table, size)
        return rsim_blocks(m, len(terms), axes, tables)

    cdef rsim_design design(self, design, rsim_rows *rows) except *:
        link, numbers, sparse = design
        cdef size_t p = rows.n_numbers
        cdef double *each = self.data(numbers, 5 * p)
        listed = <rsim_sparse_term *>self.allocate(len(sparse), sizeof(rsim_sparse_term))
        cdef rsim_sparse_term *term
        for k in range(len(sparse)):
            term = listed + <size_t>k
            term.factor, term.number, term.in_index, term.size, knots, blocks = sparse[k]
            term.spline = self.spline(knots)
            if blocks is not None:
                term.blocks = self.blocks(blocks, rows)
            if term.blocks.n_terms:
                fits = term.factor < 0 and term.size == 1 and knots is None
            elif term.factor < 0:
                fits = term.number >= 0 and knots is not None and term.size == len(knots) + 2
            else:
                fits = term.factor < <int>rows.n_factors and term.size > 0 and knots is None
            if not fits or term.number >= <int>p:
                raise ValueError(f"sparse term {k} does not fit these rows")
        return rsim_design(
            self.spline(link), each, each + p, each + 2 * p, each + 3 * p, each + 4 * p,
            len(sparse), listed,
        )

    cdef rsim_penalty *penalties(self, penalties, rsim_shape shape) except NULL:
        """The first counts its place from the link's start if there is a link, and the rest from
        its end."""
        cdef rsim_penalty *out
        listed = <rsim_penalty *>self.allocate(len(penalties), sizeof(rsim_penalty))
        for k in range(len(penalties)):
            out = listed + <size_t>k
            out.first, matrix, out.in_index, out.rank, out.least, out.most = penalties[k][:6]
            out.design_effect, out.fixed_edf = penalties[k][6:]
            out.first += shape.n_link if k else 0
            out.size, out.is_diagonal = len(matrix), matrix.ndim == 1
            out.matrix = self.data(matrix, out.size if out.is_diagonal else out.size * out.size)
            at_least(shape.n_all if out.is_diagonal else shape.n_front, out.first + out.size)
        return listed

    cdef rsim_constraint *constraints(self, constraints, rsim_shape shape) except NULL:
        """Their places count from the link's end."""
        cdef rsim_constraint *out
        cdef size_t above
        at_least(shape.n_all, len(constraints))
        listed = <rsim_constraint *>self.allocate(len(constraints), sizeof(rsim_constraint))
        for k, (places, weights) in enumerate(constraints):
            out, above = listed + <size_t>k, shape.n_front - shape.n_link
            out.size = at_least(len(places), 1)
            at_least(3, out.size)
            for i in range(out.size):
                at_least(at_least(above, 1) - 1, places[i])
                above = places[i]
                out.place[i], out.weight[i] = shape.n_link + above, weights[i]
        return listed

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


cdef double positive(double width) except -1:
    if not width > 0:
        raise ValueError(f"expected a positive bandwidth or step, got {width}")
    return width


cdef int check(rsim_status status) except -1 nogil:
    if status != RSIM_OK:
        with gil:
            raise MemoryError("not enough memory for the fit's workspace")
    return 0


def terms(loss, y, precision=None, a=None):
    cdef Call call = Call()
    cdef size_t n = len(y)
    result = empty((5, n))
    cdef rsim_loss c_loss = call.loss(loss)
    cdef double *r = call.data(y, n)
    cdef double *at = call.data(a, n) if c_loss.law > RSIM_TABULATED else call.optional(a, n)
    cdef double *v = call.optional(precision, n)
    cdef double *out = call.data(result, 5 * n)
    cdef rsim_terms c_terms = rsim_terms(out, out + n, out + 2 * n, out + 3 * n, out + 4 * n)
    with nogil:
        kernels.terms(&c_loss, n, r, at, v, &c_terms)
    return result


def tuning_sums(loss, residuals, precision, case_weight, tunings):
    cdef Call call = Call()
    cdef size_t n = len(residuals), m = len(tunings)
    result = empty((m, 4))
    cdef rsim_loss c_loss = call.residual_loss(loss)
    cdef double *r = call.data(residuals, n)
    cdef double *v = call.optional(precision, n)
    cdef double *w = call.data(case_weight, n)
    cdef double *c = call.data(tunings, m)
    cdef double *out = call.data(result, 4 * m)
    with nogil:
        kernels.tuning_sums(&c_loss, n, r, v, w, m, c, out)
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
    cdef rsim_loss c_loss = call.residual_loss(loss)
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
    cdef rsim_loss c_loss = call.residual_loss(loss)
    by_row, by_point = zeros(data.n), empty(m)
    cdef double *at = call.data(points, m)
    cdef double *level = call.data(levels, m)
    cdef double *factor = call.data(factors, m)
    cdef double *row = call.data(by_row, data.n)
    cdef double *point = call.data(by_point, m)
    with nogil:
        check(kernels.local_gradient(&data, &c_loss, m, at, level, factor, row, point))
    return by_row, by_point


@cython.final
cdef class Pass:
    """Some rows with a design, and what the solver needs to sweep them again and again."""

    cdef Call call
    cdef rsim_rows rows
    cdef rsim_design design
    cdef rsim_shape shape
    cdef rsim_loss loss
    cdef double cutoff
    cdef object elsewhere, error

    def __cinit__(self, rows, design):
        self.call = Call()
        self.rows = self.call.rows(rows)
        self.design = self.call.design(design, &self.rows)
        self.shape = rsim_shape_of(&self.design, self.rows.n_numbers)


cdef rsim_status sweep_here(void *context, const double *coef, double *sums) noexcept nogil:
    return kernels.sweep(
        &(<Pass>context).rows, &(<Pass>context).design, coef, &(<Pass>context).loss,
        (<Pass>context).cutoff, RSIM_WORKING, sums,
    )


cdef rsim_status sweep_elsewhere(void *context, const double *coef, double *sums) noexcept with gil:
    cdef Pass over = <Pass>context
    cdef Call call = Call()
    cdef size_t n = over.shape.n_all, length = rsim_sums_length(over.shape)
    try:
        point = empty(n)
        memcpy(call.data(point, n), coef, n * sizeof(double))
        memcpy(sums, call.data(over.elsewhere(point), length), length * sizeof(double))
    except BaseException as error:  # Ctrl-C too: it is raised again once the solver has left
        over.error = error
        return RSIM_STOPPED
    return RSIM_OK


def place(rows, design, coef):
    cdef Pass over = Pass(rows, design)
    result = empty((2, over.rows.n))
    cdef double *at = over.call.data(coef, over.shape.n_all)
    cdef double *out = over.call.data(result, 2 * over.rows.n)
    with nogil:
        check(kernels.place(&over.rows, &over.design, at, out, out + over.rows.n))
    return result


def jacobian(rows, design, coef):
    cdef Pass over = Pass(rows, design)
    cdef size_t n = over.rows.n, width = over.rows.n_numbers + (5 if over.shape.n_link else 1)
    for k in range(over.design.n_sparse):
        width += 4 if over.design.sparse[k].spline.n_knots else 1
    entries, columns = empty((n, width)), empty((n, width), int32)
    cdef double *at = over.call.data(coef, over.shape.n_all)
    cdef double *out = over.call.data(entries, n * width)
    cdef int32_t *places = over.call.integers(columns, n * width)
    with nogil:
        check(kernels.jacobian(&over.rows, &over.design, at, out, places))
    return entries, columns


def sweep(rows, design, coef, loss, double cutoff, weighting):
    cdef Pass over = Pass(rows, design)
    cdef rsim_loss c_loss = over.call.loss(loss)
    cdef rsim_weighting by = <rsim_weighting><int>WEIGHTINGS.index(weighting)
    result = empty(rsim_sums_length(over.shape))
    cdef double *at = over.call.data(coef, over.shape.n_all)
    cdef double *out = over.call.data(result, len(result))
    with nogil:
        check(kernels.sweep(&over.rows, &over.design, at, &c_loss, cutoff, by, out))
    return result


def minimise(rows, design, loss, double cutoff, elsewhere, problem, control, coef, weights, unit):
    """`coef` and `weights`, whose rows are the strengths and freedoms, change in place.
    The sums are of `rows`, or else whatever the function `elsewhere` makes of the coefficients."""
    cdef Pass over = Pass(rows, design)
    cdef Call call = over.call
    cdef rsim_objective f
    cdef rsim_control limits
    cdef rsim_solution at
    cdef rsim_status status
    penalties, is_free, in_index, moments, f.monotone = problem[:5]
    f.row_weight, f.least_dispersion, f.block_edf, constraints = problem[5:]
    limits.tolerance, limits.max_steps, limits.max_updates = control
    over.loss, over.cutoff, over.elsewhere = call.loss(loss), cutoff, elsewhere
    f.shape, f.context, f.n_penalties = over.shape, <void *>over, len(penalties)
    f.link, f.sweep = over.design.link, sweep_here if elsewhere is None else sweep_elsewhere
    f.penalties = call.penalties(penalties, f.shape)
    f.n_constraints, f.constraints = len(constraints), call.constraints(constraints, f.shape)
    f.constant = f.shape.n_link + over.rows.n_numbers
    cdef size_t n = f.shape.n_all - f.shape.n_link, front = f.shape.n_front - f.shape.n_link
    f.is_free, f.in_index = call.data(is_free, f.shape.n_all), call.data(in_index, n)
    f.moments = call.optional(moments, n * front + n - front)

    sums = empty(rsim_sums_length(f.shape))
    memset(&at, 0, sizeof(at))
    at.coef, at.sums = call.changed(coef, f.shape.n_all), call.data(sums, len(sums))
    at.smoothing = call.changed(weights, 2 * f.n_penalties)
    at.edf, at.unit, at.steepness = at.smoothing + f.n_penalties, unit, 1
    with nogil:
        status = kernels.minimise(&f, &limits, &at)
    if over.error is not None:
        raise over.error
    check(status)
    ending = at.value, at.n_steps, bool(at.converged)
    return sums, at.unit, at.steepness, at.total_edf, at.dispersion, *ending


def validate(rows, fold, size_t n_folds, knots, coef, penalty, loss, smoothing):
    cdef Call call = Call()
    cdef rsim_rows c_rows = call.rows(rows)
    cdef rsim_loss c_loss = call.loss(loss)
    cdef size_t m = at_least(len(smoothing), 1), size = at_least(len(knots), 2) + 2
    cdef rsim_validation folds = rsim_validation(
        &c_rows, call.integers(fold, c_rows.n), n_folds, call.spline(knots), call.data(coef, size),
        call.data(penalty, size * size),
    )
    if c_rows.n_numbers != 1:
        raise ValueError(f"expected the index alone, got {c_rows.n_numbers} columns")
    for i in range(c_rows.n):
        if folds.fold[i] >= <Py_ssize_t>n_folds:
            raise ValueError(f"there is no fold number {folds.fold[i]}")
    result = empty(m)
    cdef double *each = call.data(smoothing, m)
    cdef double *out = call.data(result, m)
    with nogil:
        check(kernels.validate(&folds, &c_loss, m, each, out))
    return result


def spline_basis(knots, points, int derivative=0):
    cdef Call call = Call()
    cdef size_t n = len(points), size = at_least(len(knots), 2) + 2
    cdef rsim_spline spline = call.spline(knots)
    if not 0 <= derivative <= 2:
        raise ValueError(f"expected derivative 0, 1 or 2, got {derivative}")
    result = empty((n, size))
    cdef double *u = call.data(points, n)
    cdef double *out = call.data(result, n * size)
    with nogil:
        check(rsim_spline_basis(&spline, derivative, n, u, out, NULL))
    return result


def local_basis(knots, points):
    """The four B-splines that need not be 0 at each point, and the place of the first."""
    cdef Call call = Call()
    cdef size_t n = len(points)
    cdef rsim_spline spline = call.spline(knots)
    result, places = empty((n, 4)), empty(n, int32)
    cdef double *u = call.data(points, n)
    cdef double *out = call.data(result, 4 * n)
    cdef int32_t *firsts = call.integers(places, n)
    with nogil:
        check(rsim_spline_basis(&spline, 0, n, u, out, firsts))
    return result, places


def quadratic_forms(matrix, entries, columns):
    cdef Call call = Call()
    cdef size_t n, k, size = len(matrix)
    n, k = entries.shape
    result = empty(n)
    cdef double *square = call.data(matrix, size * size)
    cdef double *x = call.data(entries, n * k)
    cdef int32_t *at = call.integers(columns, n * k)
    cdef double *out = call.data(result, n)
    if n * k and not 0 <= columns.min() <= columns.max() < size:
        raise ValueError(f"expected columns below {size}")
    with nogil:
        rsim_quadratic_forms(size, square, n, k, x, at, out)
    return result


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


def moments(matrix, weight):
    cdef Call call = Call()
    cdef size_t n = at_least(len(matrix), 1), q = matrix.shape[1]
    result = empty((2, q))
    cdef double *x = call.data(matrix, n * q)
    cdef double *w = call.data(weight, n)
    cdef double *out = call.data(result, 2 * q)
    with nogil:
        kernels.moments(n, q, x, w, out)
    return result


def concentrate(matrix, distance, double limit, double slack):
    """The centre and the root. `distance` changes in place."""
    cdef Call call = Call()
    cdef size_t n = len(matrix), q = at_least(matrix.shape[1], 1)
    centre, root = empty(q), empty((q, q))
    cdef double *x = call.data(matrix, n * q)
    cdef double *each = call.changed(distance, n)
    cdef double *middle = call.data(centre, q)
    cdef double *factor = call.data(root, q * q)
    with nogil:
        check(kernels.concentrate(n, q, x, limit, slack, each, middle, factor))
    return centre, root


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
    cdef double reach, horizon
    knots, values, knot_slopes, reach, horizon = curve
    result = empty(n)
    cdef rsim_curve c_curve = call.curve(knots, values, knot_slopes)
    cdef double *u = call.data(points, n)
    cdef double *out = call.data(result, n)
    with nogil:
        rsim_evaluate(&c_curve, reach, horizon, derivative, n, u, out)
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


def hash_rows(rows, steps=None):
    """A hash of the values, or with `steps`, (middle, per_unit), of their rounded places."""
    cdef Call call = Call()
    cdef rsim_rows c_rows = call.rows(rows)
    result = empty(c_rows.n)
    cdef uint64_t *out = <uint64_t *>call.data(result, c_rows.n)
    cdef double *middle = call.optional(steps, 2 * (c_rows.n_numbers + 1))
    with nogil:
        if middle == NULL:
            rsim_hash_rows(&c_rows, out)
        else:
            check(kernels.hash_steps(&c_rows, middle, middle + c_rows.n_numbers + 1, out))
    return result.view(uint64)


include "_blocks.pxi"
include "_sums.pxi"
