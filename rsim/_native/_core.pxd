from libc.stdint cimport uint64_t


cdef extern from "rsim.h" nogil:
    ctypedef enum rsim_status:
        RSIM_OK
    ctypedef enum rsim_isa:
        pass
    ctypedef enum rsim_law:
        RSIM_TABULATED
    ctypedef enum rsim_kernel:
        pass
    ctypedef enum rsim_local_fit:
        pass
    enum:
        RSIM_N_TOTALS
        RSIM_MAX_BINS
    const double RSIM_GRID_BEND

    ctypedef struct rsim_curve:
        size_t n
        const double *knots
        const double *values
        const double *slopes

    ctypedef struct rsim_loss:
        rsim_law law
        double tuning
        double curvature
        rsim_curve table
        double table_width

    ctypedef struct rsim_terms:
        double *deviance
        double *loss
        double *score
        double *hessian
        double *weight

    ctypedef struct rsim_rows:
        size_t n
        size_t n_index
        size_t n_linear
        const double *x
        const double *y
        const double *frequency
        const double *precision
        const double *tau

    ctypedef struct rsim_predictor:
        const double *centre
        const double *coef
        size_t n_knots
        const double *knots
        const double *values
        int monotone
        const double *tolerance

    ctypedef struct rsim_sums:
        double *totals
        double *gram
        double *nodes

    ctypedef struct rsim_sandwich:
        size_t rank
        const double *centres
        const double *root
        const double *drift
        double noise
        double *bread
        double *meat
        double *nodes

    ctypedef struct rsim_smoother:
        size_t n_knots
        const double *knots
        rsim_kernel kernel
        double bandwidth
        double min_mass
        int refined

    ctypedef struct rsim_point:
        size_t n_features
        size_t n_parameters
        size_t n_directions
        size_t n_knots
        const double *root
        const double *parameters
        const double *centres
        double gain
        double noise

    ctypedef struct rsim_step:
        double *parameters
        double *values
        double *plane
        double *hessian
        double size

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
            const rsim_loss *, size_t, const double *, const double *, const rsim_terms *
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
        rsim_status (*residuals)(
            const rsim_rows *, const rsim_predictor *, double *, double *
        ) noexcept nogil
        rsim_status (*losses)(
            const rsim_rows *, const rsim_loss *, const rsim_predictor *, size_t, double *
        ) noexcept nogil
        rsim_status (*sweep)(
            const rsim_rows *, const rsim_loss *, const rsim_predictor *, double,
            const rsim_sums *
        ) noexcept nogil
        rsim_status (*sandwich)(
            const rsim_rows *, const rsim_loss *, const rsim_predictor *, const rsim_sandwich *
        ) noexcept nogil
        rsim_status (*smooth)(
            const rsim_smoother *, size_t, const double *, const double *, double, double *,
            double *, double *
        ) noexcept nogil
        rsim_status (*smooth_each)(
            const rsim_smoother *, size_t, const double *, const double *, double, size_t,
            const double *, double *
        ) noexcept nogil
        rsim_status (*step)(const rsim_point *, const rsim_sums *, int, rsim_step *) noexcept nogil
        rsim_status (*ranges)(size_t, size_t, const double *, double *) noexcept nogil
        rsim_status (*hash_steps)(
            size_t, size_t, const double *, const double *, const double *, const double *,
            uint64_t *
        ) noexcept nogil
        rsim_status (*whiten)(size_t, const double *, double *) noexcept nogil
        rsim_status (*distances)(
            size_t, size_t, const double *, const double *, size_t, const double *, double *
        ) noexcept nogil
        void (*explained)(
            size_t, size_t, const double *, const double *, const double *, size_t, double *
        ) noexcept nogil

    const rsim_kernels *rsim_kernels_for(rsim_isa)
    void rsim_slopes(size_t, const double *, const double *, int, double *)
    void rsim_evaluate(const rsim_curve *, double, int, size_t, const double *, double *)
    void rsim_project(size_t, size_t, size_t, const double *, const double *, double *, double *)
    void rsim_hash_rows(size_t, size_t, const double *, const double *, uint64_t *)
