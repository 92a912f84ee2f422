from libc.stdint cimport int32_t, uint64_t


cdef extern from "rsim.h" nogil:
    ctypedef enum rsim_status:
        RSIM_OK
        RSIM_NO_MEMORY
        RSIM_STOPPED
    ctypedef enum rsim_isa:
        pass
    ctypedef enum rsim_law:
        RSIM_TABULATED
        RSIM_TWEEDIE
    ctypedef enum rsim_weighting:
        RSIM_WORKING
    ctypedef enum rsim_cycle:
        RSIM_DAY
    ctypedef enum rsim_kernel:
        pass
    ctypedef enum rsim_local_fit:
        pass
    enum:
        RSIM_N_TOTALS
        RSIM_MAX_BINS

    ctypedef struct rsim_curve:
        size_t n
        const double *knots
        const double *values
        const double *slopes

    ctypedef struct rsim_correction:
        size_t n, n_levels
        double start, step, shift
        const double *values
        const double *slopes
        const double *log_precisions

    ctypedef struct rsim_loss:
        rsim_law law
        double tuning
        double curvature
        rsim_curve table
        double table_width
        int convex
        double parameter
        rsim_correction correction

    ctypedef struct rsim_terms:
        double *deviance
        double *loss
        double *score
        double *hessian
        double *weight

    ctypedef struct rsim_rows:
        size_t n, n_numbers, n_factors
        const double *x
        const int32_t *codes
        const double *y
        const double *frequency
        const double *precision
        const double *tau
        const double *offset

    ctypedef struct rsim_spline:
        size_t n_knots
        const double *knots

    ctypedef struct rsim_margin:
        int column, flag
        rsim_cycle cycle
        size_t size, n_knots
        const double *knots

    ctypedef struct rsim_block_shape:
        size_t n_outer, n_inner
        int n_hats

    ctypedef struct rsim_block:
        int outer, inner
        const double *table

    ctypedef struct rsim_blocks:
        size_t n_margins, n_terms
        const rsim_margin *margins
        const rsim_block *terms

    ctypedef struct rsim_block_rows:
        size_t n
        const double *outer
        const double *inner
        rsim_block_shape shape

    ctypedef struct rsim_block_system:
        rsim_block_shape shape
        size_t group_size, band
        const double *prior
        const double *gram
        const double *score
        const double *coef

    ctypedef struct rsim_binned:
        size_t size
        const int32_t *bins
        const double *covariance

    ctypedef struct rsim_sparse_term:
        int factor, number, in_index
        size_t size
        rsim_spline spline
        rsim_blocks blocks

    ctypedef struct rsim_design:
        rsim_spline link
        const double *low
        const double *high
        const double *centre
        const double *per_unit
        const double *in_index
        size_t n_sparse
        const rsim_sparse_term *sparse

    ctypedef struct rsim_shape:
        size_t n_link, n_front, n_all

    ctypedef struct rsim_penalty:
        size_t first, size
        const double *matrix
        int is_diagonal, in_index
        double rank, least, most, design_effect, fixed_edf

    ctypedef struct rsim_constraint:
        size_t size
        size_t place[3]
        double weight[3]

    ctypedef struct rsim_objective:
        rsim_shape shape
        rsim_spline link
        rsim_status (*sweep)(void *, const double *, double *) noexcept nogil
        void *context
        size_t n_penalties
        const rsim_penalty *penalties
        size_t n_constraints
        const rsim_constraint *constraints
        const double *is_free
        const double *in_index
        const double *moments
        size_t constant
        int monotone
        double row_weight, least_dispersion, block_edf

    ctypedef struct rsim_control:
        double tolerance
        size_t max_steps, max_updates

    ctypedef struct rsim_solution:
        double *coef
        double *smoothing
        double unit
        double steepness
        double *edf
        double *sums
        double total_edf, dispersion, value
        size_t n_steps
        int converged

    ctypedef struct rsim_validation:
        const rsim_rows *rows
        const int32_t *fold
        size_t n_folds
        rsim_spline link
        const double *coef
        const double *penalty

    ctypedef struct rsim_scatter:
        size_t n
        const double *u
        const double *y
        const double *frequency
        const double *precision
        rsim_kernel kernel
        double bandwidth

    ctypedef struct rsim_kernels:
        void (*terms)(
            const rsim_loss *, size_t, const double *, const double *, const double *,
            const rsim_terms *
        ) noexcept nogil
        void (*tuning_sums)(
            const rsim_loss *, size_t, const double *, const double *, const double *, size_t,
            const double *, double *
        ) noexcept nogil
        double (*m_scale)(size_t, const double *, const double *, double) noexcept nogil
        double (*inlier_cutoff)(
            size_t, const double *, const double *, double, double
        ) noexcept nogil
        rsim_status (*local)(
            const rsim_scatter *, const rsim_loss *, rsim_local_fit, size_t, const double *,
            double *, double *
        ) noexcept nogil
        rsim_status (*local_gradient)(
            const rsim_scatter *, const rsim_loss *, size_t, const double *, const double *,
            const double *, double *, double *
        ) noexcept nogil
        rsim_status (*place)(
            const rsim_rows *, const rsim_design *, const double *, double *, double *
        ) noexcept nogil
        rsim_status (*jacobian)(
            const rsim_rows *, const rsim_design *, const double *, double *, int32_t *
        ) noexcept nogil
        rsim_status (*sweep)(
            const rsim_rows *, const rsim_design *, const double *, const rsim_loss *, double,
            rsim_weighting, double *
        ) noexcept nogil
        rsim_status (*minimise)(
            const rsim_objective *, const rsim_control *, rsim_solution *
        ) noexcept nogil
        rsim_status (*validate)(
            const rsim_validation *, const rsim_loss *, size_t, const double *, double *
        ) noexcept nogil
        rsim_status (*ranges)(size_t, size_t, const double *, double *) noexcept nogil
        rsim_status (*hash_steps)(
            const rsim_rows *, const double *, const double *, uint64_t *
        ) noexcept nogil
        void (*moments)(size_t, size_t, const double *, const double *, double *) noexcept nogil
        rsim_status (*concentrate)(
            size_t, size_t, const double *, double, double, double *, double *, double *
        ) noexcept nogil
        rsim_status (*distances)(
            size_t, size_t, const double *, const double *, size_t, const double *, double *
        ) noexcept nogil
        void (*explained)(
            size_t, size_t, const double *, const double *, const double *, size_t, double *
        ) noexcept nogil
        void (*locate)(const rsim_rows *, const rsim_margin *, double *) noexcept nogil
        rsim_status (*block_values)(const rsim_rows *, const rsim_blocks *, double *) noexcept nogil
        void (*block_add)(
            const rsim_block_rows *, const double *, const double *, double *
        ) noexcept nogil
        void (*block_scores)(const rsim_block_rows *, const double *, double *) noexcept nogil
        void (*block_gram)(const rsim_block_rows *, const double *, double *) noexcept nogil
        rsim_status (*block_solve)(
            const rsim_block_system *, size_t, const double *, double *, double *, double *
        ) noexcept nogil
        rsim_status (*screen_pair)(
            size_t, const double *, const rsim_binned *, const rsim_binned *, double *
        ) noexcept nogil

    ctypedef struct rsim_addend:
        size_t column, n_effects
        const double *effects
        double slope, low, high, horizon
        double trends[2]
        rsim_curve bend

    const rsim_kernels *rsim_kernels_for(rsim_isa)
    void rsim_add_up(const rsim_rows *, const double *, size_t, const rsim_addend *, double *)
    void rsim_slopes(size_t, const double *, const double *, int, double *)
    void rsim_evaluate(const rsim_curve *, double, double, int, size_t, const double *, double *)
    void rsim_project(size_t, size_t, size_t, const double *, const double *, double *, double *)
    rsim_status rsim_spline_basis(
        const rsim_spline *, int, size_t, const double *, double *, int32_t *
    )
    void rsim_quadratic_forms(
        size_t, const double *, size_t, size_t, const double *, const int32_t *, double *
    )
    void rsim_hash_rows(const rsim_rows *, uint64_t *)
    rsim_shape rsim_shape_of(const rsim_design *, size_t)
    size_t rsim_sums_length(rsim_shape)
    size_t rsim_n_diagonals(int)
