/* The numerical core of rsim: losses, scales, local fits and sums over rows.
 *
 * Nothing here keeps state, so any function may run in any number of threads. Matrices are
 * row-major. A pointer marked "optional" may be NULL.
 */
#ifndef RSIM_H
#define RSIM_H

#include <stddef.h>
#include <stdint.h>

typedef enum { RSIM_OK, RSIM_NO_MEMORY } rsim_status;
typedef enum { RSIM_BASELINE, RSIM_AVX2, RSIM_AVX512 } rsim_isa;
typedef enum { RSIM_LOG_GAMMA, RSIM_NORMAL, RSIM_TABULATED } rsim_law;
typedef enum { RSIM_EPANECHNIKOV, RSIM_BIWEIGHT, RSIM_GAUSSIAN } rsim_kernel;
typedef enum {
    RSIM_LOW_QUANTILE, /* at 0.3 */
    RSIM_MEDIAN,
    RSIM_HIGH_QUANTILE, /* at 0.7 */
    RSIM_S_LOCATION,
    RSIM_CONSTANT,
    RSIM_LINEAR,
    RSIM_ROUGH_CONSTANT /* to fewer digits, and quick if the points are in order */
} rsim_local_fit;

/* A cubic Hermite curve through n >= 2 rising knots. */
typedef struct {
    size_t n;
    const double *knots, *values, *slopes;
} rsim_curve;

/* The loss of a residual r is L = (c^2 / 3) rho(sqrt(v d(r)) / c), for a row of precision v.
 * That scaling makes L tend to v d as c grows: c = INFINITY is the classical loss. A residual
 * that is NaN counts as a huge negative one. */
typedef struct {
    rsim_law law;
    double tuning;      /* c */
    double curvature;   /* the mean of d'' under the law */
    rsim_curve table;   /* d for RSIM_TABULATED; r / (width + |r|) spaces its knots evenly */
    double table_width;
} rsim_loss;

/* What the loss says about each row. Derivatives are taken in the residual. */
typedef struct {
    double *deviance; /* v d */
    double *loss;     /* L */
    double *score;    /* L' */
    double *hessian;  /* L'' */
    double *weight;   /* a stand-in for L'' that is never negative, for reweighted least squares */
} rsim_terms;

/* x must be finite: rows are read in whole vectors, so a NaN would spoil the rows before it. */
typedef struct {
    size_t n, n_index, n_linear;
    const double *x; /* n by (n_index + n_linear) */
    const double *y;
    const double *frequency, *precision, *tau; /* optional; 1 when absent */
} rsim_rows;

/* eta(b'(x - centre)) + delta'(z - centre), with coef = (b, delta). The link eta is given by its
 * values at knots that u / sqrt(RSIM_GRID_BEND^2 + u^2) spaces evenly over [-1, 1]. */
#define RSIM_GRID_BEND 3.0
typedef struct {
    const double *centre, *coef;
    size_t n_knots;
    const double *knots, *values;
    int monotone;
    /* Optional. In the cell after each knot, c^2 is multiplied by this, the deviance is divided by
     * it, and J by its square root. */
    const double *tolerance;
} rsim_predictor;

/* Sums over rows, each weighted by frequency and tau. */
enum {
    RSIM_TOTAL_COUNT,
    RSIM_TOTAL_LOSS,
    RSIM_TOTAL_HESSIAN,
    RSIM_TOTAL_SCORE2,
    RSIM_TOTAL_INLIERS,  /* Tukey weights w at the cut-off ... */
    RSIM_TOTAL_DEVIANCE, /* ... and w v d */
    RSIM_TOTAL_SLOPE2,
    RSIM_N_TOTALS
};

/* With x and z centred, J = (eta'(u) x, z), a = (J, 1, score / weight) and m the length of a: */
typedef struct {
    double *totals; /* RSIM_N_TOTALS */
    double *gram;   /* m by m: the sum of weight a a' */
    double *nodes;  /* n_knots by m: the sum of weight a, split between the two nearest knots */
} rsim_sums;

/* With nu = root'(J - centres(u)), whose weighted cross-product is the identity. Sums are weighted
 * by frequency. In the meat, L'^2 is raised by noise * weight * min(tau weight |nu|^2, 1). With a
 * drift, trimmed rows count in the smoother, so `nodes` takes tau as 1. */
typedef struct {
    size_t rank;           /* at most n_index + n_linear */
    const double *centres; /* n_knots by (n_index + n_linear) */
    const double *root;    /* (n_index + n_linear) by rank */
    const double *drift;   /* optional, n_knots by rank: E[tau nu | u] */
    double noise;          /* the mean squared score per unit of weight */
    double *bread;         /* rank by rank: the sum of tau L'' nu nu' */
    double *meat;          /* rank by rank: the sum of L'^2 (tau nu - drift)(tau nu - drift)' */
    double *nodes;         /* n_knots: the sum of (tau L')^2, split between the two nearest knots */
} rsim_sandwich;

typedef struct {
    size_t n_knots;
    const double *knots;
    rsim_kernel kernel;
    double bandwidth; /* positive */
    double min_mass;  /* a window is widened until it holds this much weight */
    int refined;      /* adapt the bandwidth to the density, and correct the bias */
} rsim_smoother;

/* A point on the sphere, and what the smoother made of the sweep that was taken there. */
typedef struct {
    size_t n_features, n_parameters, n_directions, n_knots;
    const double *root;       /* n_features by n_parameters: from parameters to coefficients */
    const double *parameters; /* a unit vector of n_directions, then the linear ones */
    const double *centres;    /* n_knots by n_features */
    double gain;              /* the factor on the scores */
    double noise;             /* the size of a step of one standard error */
} rsim_point;

typedef struct {
    double *parameters; /* their change */
    double *values;     /* the link's change; on entry, its change at a fixed direction */
    double *plane;      /* like the root, but with the direction itself taken out */
    double *hessian;    /* of the parameters, made invertible along the direction */
    double size;        /* the step's squared length in the working weights' metric */
} rsim_step;

/* Rows along one axis, for the exact local fits. */
typedef struct {
    size_t n;                    /* at least 1 */
    const double *u;             /* rising */
    const double *y, *frequency; /* frequencies are positive */
    const double *precision;     /* optional */
    rsim_kernel kernel;
    double bandwidth; /* positive */
} rsim_scatter;

/* The vectorised functions, as built for one instruction set. */
typedef struct {
    /* The terms of n residuals; `precision` is optional. */
    void (*terms)(const rsim_loss *loss, size_t n, const double *residual,
                  const double *precision, const rsim_terms *out);

    /* The s with weighted mean of rho(sqrt(d) / s) equal to b; 0 if too many d are 0. */
    double (*m_scale)(size_t n, const double *deviance, const double *weight, double b);

    /* The first c from `start` up with c^2 >= ratio * (the Tukey-weighted mean of d at c). */
    double (*inlier_cutoff)(size_t n, const double *deviance, const double *weight, double ratio,
                            double start);

    /* The local fit at each of m points. An empty window moves to the nearest row. `second` is
     * the slope for RSIM_LINEAR, the scale for RSIM_S_LOCATION, and otherwise 0. */
    rsim_status (*local)(const rsim_scatter *data, const rsim_loss *loss, rsim_local_fit fit,
                         size_t m, const double *at, double *level, double *second);

    /* For local-constant fits `level` at m points: the derivative of sum(factor * level) in each
     * row's u, added to by_row, and the derivative of each level in its own point. */
    rsim_status (*local_gradient)(const rsim_scatter *data, const rsim_loss *loss, size_t m,
                                  const double *at, const double *level, const double *factor,
                                  double *by_row, double *by_point);

    /* Each row's index and residual. */
    rsim_status (*residuals)(const rsim_rows *rows, const rsim_predictor *predictor,
                             double *index, double *residual);

    /* The total loss under each of n_curves links, stacked in predictor->values. */
    rsim_status (*losses)(const rsim_rows *rows, const rsim_loss *loss,
                          const rsim_predictor *predictor, size_t n_curves, double *out);

    /* The sums for one Gauss-Newton step on the sphere. */
    rsim_status (*sweep)(const rsim_rows *rows, const rsim_loss *loss,
                         const rsim_predictor *predictor, double cutoff, const rsim_sums *out);

    /* The sums for the covariance. */
    rsim_status (*sandwich)(const rsim_rows *rows, const rsim_loss *loss,
                            const rsim_predictor *predictor, const rsim_sandwich *sandwich);

    /* Local-linear smooths from the `nodes` of a sweep, n_knots by (k + 2): of each column of J
     * into `centres`, n_knots by k, and of values + gain * score / weight into `smoothed`.
     * `trace` is that of the smoother's matrix, before any correction of the bias. */
    rsim_status (*smooth)(const rsim_smoother *smoother, size_t k, const double *nodes,
                          const double *values, double gain, double *centres, double *smoothed,
                          double *trace);

    /* `smoothed` alone, as m rows, with each of m bandwidths in place of the smoother's. */
    rsim_status (*smooth_each)(const rsim_smoother *smoother, size_t k, const double *nodes,
                               const double *values, double gain, size_t m,
                               const double *bandwidths, double *smoothed);

    /* The Gauss-Newton step on the tangent plane. Without `turn`, only the link moves. */
    rsim_status (*step)(const rsim_point *at, const rsim_sums *sums, int turn, rsim_step *out);

    /* The least value in each of q columns, then the greatest; NaN unless all are finite. */
    rsim_status (*ranges)(size_t n, size_t q, const double *x, double *out);

    /* A hash of how many whole steps each value lies from its column's middle; y's column is the
     * last of the q + 1. Up to 10,000 steps, it does not depend on the order of the columns, their
     * signs or their units. */
    rsim_status (*hash_steps)(size_t n, size_t q, const double *x, const double *y,
                              const double *middle, const double *per_unit, uint64_t *out);

    /* The upper triangular root, q by q, that turns this covariance into the identity. A variable
     * that is constant, or a combination of earlier ones, gets a row and a column of zeros. */
    rsim_status (*whiten)(size_t q, const double *covariance, double *root);

    /* |root'(x - centre)|^2 for each of n rows of q columns; root is q by rank <= q. */
    rsim_status (*distances)(size_t n, size_t q, const double *x, const double *centre,
                             size_t rank, const double *root, double *out);

    /* For each of m standardised indices (m by n), the weighted sum of squares of centred
     * `scores` that a step function with n_bins <= RSIM_MAX_BINS steps explains. */
    void (*explained)(size_t m, size_t n, const double *indices, const double *scores,
                      const double *weight, size_t n_bins, double *out);
} rsim_kernels;
#define RSIM_MAX_BINS 64

/* NULL if that build is absent, or this processor cannot run it. */
const rsim_kernels *rsim_kernels_for(rsim_isa isa);

/* The rest are built once, so that their results do not depend on the instruction set. */

/* Slopes for a Hermite curve through the values. With `monotone`, it never overshoots them. */
void rsim_slopes(size_t n, const double *knots, const double *values, int monotone,
                 double *slopes);

/* The curve, or its derivative, at n points. Beyond an end knot it leaves along its tangent and
 * levels off, having moved by `reach` times the end slope. `out` may be `u`. */
void rsim_evaluate(const rsim_curve *curve, double reach, int derivative, size_t n,
                   const double *u, double *out);

/* coef'x for n rows of q columns that lie `stride` apart, and the least and greatest result.
 * The range is NaN if a result is not finite, and (INFINITY, -INFINITY) if there are no rows. */
void rsim_project(size_t n, size_t q, size_t stride, const double *x, const double *coef,
                  double *out, double range[2]);

/* A hash of each row and its y. */
void rsim_hash_rows(size_t n, size_t q, const double *x, const double *y, uint64_t *out);

#endif
