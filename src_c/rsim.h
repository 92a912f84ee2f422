/* The numerical core of rsim: losses, scales, sums over rows, the solver and local fits.
 *
 * Nothing here keeps state, so any function may run in any number of threads. Matrices are
 * row-major. A pointer marked "optional" may be NULL.
 */
#ifndef RSIM_H
#define RSIM_H

#include <stddef.h>
#include <stdint.h>

typedef enum { RSIM_OK, RSIM_NO_MEMORY, RSIM_STOPPED } rsim_status;
typedef enum { RSIM_BASELINE, RSIM_AVX2 } rsim_isa;
typedef enum {
    RSIM_LOG_GAMMA, /* The first three are functions of the residual y - a. */
    RSIM_NORMAL,
    RSIM_TABULATED,
    RSIM_POISSON,
    RSIM_NEGATIVE_BINOMIAL,
    RSIM_BINOMIAL,
    RSIM_TWEEDIE
} rsim_law;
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

/* Of a time in days since 1970: whole days since 1 March, or since Monday; the share of a day. */
typedef enum { RSIM_NO_CYCLE, RSIM_YEAR, RSIM_WEEK, RSIM_DAY } rsim_cycle;

/* A cubic Hermite curve through n >= 2 rising knots. */
typedef struct {
    size_t n;
    const double *knots, *values, *slopes;
} rsim_curve;

/* G(a, v), which makes the mean score 0 under a discrete law: for each of n_levels precisions, a
 * Hermite curve in a + shift log v on the grid start + k step. Absent if n is 0. */
typedef struct {
    size_t n, n_levels;
    double start, step, shift;
    const double *values, *slopes; /* n_levels by n */
    const double *log_precisions;  /* rising */
} rsim_correction;

/* Under a law that is set by its mean, a row keeps all its weight up to this share of c^2. */
#define RSIM_PLATEAU 0.5

/* For a row of precision v with deviance d(y, a), let x = v d / c^2. Tukey's loss is
 * L = (c^2 / 3) (1 - (1 - min(x, 1))^3) + G. A law that is set by its mean, and has no G,
 * takes v d itself up to the plateau's end, and goes on as Tukey's loss of the excess.
 * With `convex`, it is the starting loss, which rejects no row: L = 2 c^2 (sqrt(1 + x) - 1). For
 * counts and amounts, whose d grows exponentially in -a, that is c^2 log(1 + x), and is not convex.
 * All tend to v d as c grows: c = INFINITY is the classical loss. A residual that is NaN counts
 * as a huge negative one. */
typedef struct {
    rsim_law law;
    double tuning;    /* c */
    double curvature; /* the mean of d'' under a law of residuals */
    rsim_curve table; /* d for RSIM_TABULATED; r / (width + |r|) spaces its knots evenly */
    double table_width;
    int convex;
    double parameter; /* the negative binomial's shape, or Tweedie's power */
    rsim_correction correction;
} rsim_loss;

/* What the loss says about each row. Derivatives are taken in -a, as they would be in y - a. */
typedef struct {
    double *deviance; /* v d */
    double *loss;     /* L */
    double *score;    /* L' */
    double *hessian;  /* L'' */
    double *weight;   /* a stand-in for L'' that is never negative, for reweighted least squares */
} rsim_terms;

typedef struct {
    size_t n, n_numbers, n_factors;
    const double *x;      /* n by n_numbers, and finite */
    const int32_t *codes; /* n by n_factors */
    const double *y;
    const double *frequency, *precision, *tau; /* optional; 1 when absent */
    const double *offset;                      /* optional */
} rsim_rows;

/* Cubic B-splines on n_knots >= 2 rising knots. There are n_knots + 2, and beyond the end knots
 * they go on along their tangents. */
typedef struct {
    size_t n_knots;
    const double *knots;
} rsim_spline;

/* One column as a short local basis: a factor's levels, or hats on n_knots >= 2 rising knots.
 *
 * A row's place along it is its level, or k + s if it lies a share s of the way from knot k to the
 * next. Places are held at the end knots. The last of the `size` places is that of a code that is
 * no level, and of a row whose `flag`, which is a number's column or -1, is not 0. */
typedef struct {
    int column, flag;
    rsim_cycle cycle;
    size_t size, n_knots; /* a factor has no knots */
    const double *knots;
} rsim_margin;

/* A block term is a table, n_outer by n_inner, that is interpolated along its last n_hats margins
 * and looked up along any other. So it is a group code times a short basis. */
typedef struct {
    size_t n_outer, n_inner;
    int n_hats;
} rsim_block_shape;

typedef struct {
    int outer, inner; /* among the margins; a term of one margin has an `outer` of -1 */
    const double *table;
} rsim_block;

typedef struct {
    size_t n_margins, n_terms;
    const rsim_margin *margins;
    const rsim_block *terms;
} rsim_blocks;

/* The places of n rows along one block term's margins. */
typedef struct {
    size_t n;
    const double *outer, *inner; /* `outer` is optional */
    rsim_block_shape shape;
} rsim_block_rows;

/* A block term's cross-product G is kept by diagonals, side by side for each entry of the table.
 * They lie 0, 1, n_inner - 1, n_inner and n_inner + 1 entries away. */
static inline size_t rsim_n_diagonals(int n_hats) { return n_hats == 0 ? 1 : n_hats == 1 ? 2 : 5; }

/* (G + smoothing Q) b = score + G coef, for each group of `group_size` entries of a table. */
typedef struct {
    rsim_block_shape shape;
    size_t group_size, band; /* G lies within the band */
    const double *prior;     /* Q, the same for every group: group_size by band + 1 */
    const double *gram, *score, *coef;
} rsim_block_system;

/* A margin for the screen: each row's nearest place, and the prior's covariance among them. */
typedef struct {
    size_t size;
    const int32_t *bins;
    const double *covariance; /* optional; the identity when absent */
} rsim_binned;

/* A term that gives each row one entry, or four side by side, out of `size`. With a factor, the
 * entry is at the row's code, and is 1, or z[number] if there is a number. Without, they are the
 * B-splines of z[number]. With neither, the one entry is the sum of the block terms. */
typedef struct {
    int factor, number; /* columns, or -1 */
    int in_index;
    size_t size;
    rsim_spline spline;
    rsim_blocks blocks;
} rsim_sparse_term;

/* a = eta(the terms in the index) + the other terms + offset.
 *
 * The coefficients are those of the link's B-splines, of the standardised numbers
 * z = (clamp(x, low, high) - centre) * per_unit, of a constant, and of each sparse term in turn.
 * Without a link, whose n_knots is then 0, nothing is in the index. */
typedef struct {
    rsim_spline link;
    const double *low, *high, *centre, *per_unit, *in_index; /* n_numbers each; last, 0 or 1 */
    size_t n_sparse;
    const rsim_sparse_term *sparse;
} rsim_design;

/* Of the n_all coefficients, the last n_all - n_front are those of the last term if it has a
 * factor. Their own block of any cross-product is diagonal. */
typedef struct {
    size_t n_link, n_front, n_all;
} rsim_shape;

/* Sums over rows, each weighted by frequency and tau; then two values that are not sums. */
enum {
    RSIM_TOTAL_COUNT,
    RSIM_TOTAL_LOSS,
    RSIM_TOTAL_WEIGHT,
    RSIM_TOTAL_HESSIAN,
    RSIM_TOTAL_SCORE2,
    RSIM_TOTAL_REJECTED, /* rows of weight 0 */
    RSIM_TOTAL_SLOPE2,   /* weight eta'^2 */
    RSIM_TOTAL_INLIERS,  /* Tukey's weights w at the cut-off ... */
    RSIM_TOTAL_DEVIANCE, /* ... and w v d */
    RSIM_LEAST_INDEX,    /* over the rows that have weight */
    RSIM_GREATEST_INDEX,
    RSIM_N_TOTALS
};

/* What multiplies J J' in a sweep, beside frequency and tau: the weight, L'', tau L'^2, or 1. */
typedef enum { RSIM_WORKING, RSIM_OBSERVED, RSIM_SQUARED_SCORE, RSIM_PLAIN } rsim_weighting;

/* A sweep's sums lie end to end in this order. J is the derivative of a in the coefficients. */
typedef struct {
    double *totals;   /* RSIM_N_TOTALS */
    double *score;    /* n_all: the sum of L' J, which is minus the gradient */
    double *seen;     /* n_all: the sum of the squared entries of numbers and factors ... */
    double *rejected; /* ... and the same over the rows of weight 0 */
    double *corner;   /* n_all - n_front: the diagonal block of the cross-product ... */
    double *front;    /* ... and its first n_front columns, n_all by n_front */
} rsim_sums;

/* Half of strength * unit * b'Sb, for the `size` coefficients b from `first` on. The unit is what
 * one observation adds to the Hessian through an entry of 1, so a strength counts observations.
 * In the index it is also multiplied by the link's mean squared slope. Otherwise coefficients could
 * escape their penalty by shrinking together while the link grew steeper. The link's own penalty
 * must be 0 for a straight line. */
typedef struct {
    size_t first, size;
    const double *matrix; /* S, or only its diagonal */
    int is_diagonal;
    int in_index;
    double rank;        /* of S */
    double least, most; /* the bounds on its strength */
    double design_effect; /* the factor by which clusters inflate the variance of its score */
    double fixed_edf; /* if above 0, the strength is whatever leaves this many degrees of freedom */
} rsim_penalty;

/* The sum of weight * coefficient may not be below 0. The places fall, and lie in the front. The
 * first coefficient is the one that is moved to meet it. */
typedef struct {
    size_t size; /* at most 3 */
    size_t place[3];
    double weight[3];
} rsim_constraint;

/* The rows' loss plus the penalties, over coefficients whose index has mean 0 and variance 1. */
typedef struct {
    rsim_shape shape;
    rsim_spline link;
    /* Fills the working sums at these coefficients. */
    rsim_status (*sweep)(void *context, const double *coef, double *sums);
    void *context;
    size_t n_penalties;
    const rsim_penalty *penalties;
    size_t n_constraints; /* at most n_all */
    const rsim_constraint *constraints;
    const double *is_free;  /* 1 or 0 for each coefficient */
    const double *in_index; /* likewise, for those after the link's */
    /* Optional: the corner and front of the mean of e e', for the entries e of the index. It has no
     * rows or columns for the link. Without it, the index is not kept standardised. */
    const double *moments;
    size_t constant;    /* the place of the index's constant among the coefficients */
    int monotone;       /* the link's coefficients may not fall */
    double row_weight;  /* the frequency of one observation */
    double least_dispersion; /* the floor under the variance of a score per unit of curvature */
    double block_edf;        /* the degrees of freedom that block terms have spent */
} rsim_objective;

typedef struct {
    double tolerance; /* in standard errors */
    size_t max_steps;
    size_t max_updates; /* of the strengths at each step; with 0 they are held */
} rsim_control;

typedef struct {
    double *coef, *smoothing; /* the start, on entry */
    double unit;              /* on entry, 0 if it is to be measured at the start */
    double steepness;         /* the link's mean squared slope, or 1 */
    double *edf;          /* for each penalty, its rank less what it takes away */
    double *sums;             /* at the last point that was swept */
    double total_edf;              /* the fit's degrees of freedom */
    double dispersion;             /* the factor from the inverse Hessian to the covariance */
    double value;             /* of the objective */
    size_t n_steps;
    int converged;
} rsim_solution;

static inline rsim_shape rsim_shape_of(const rsim_design *design, size_t n_numbers)
{
    const size_t n_link = design->link.n_knots ? design->link.n_knots + 2 : 0;
    rsim_shape shape = {n_link, n_link + n_numbers + 1, n_link + n_numbers + 1};
    for (size_t k = 0; k < design->n_sparse; k++) {
        const rsim_sparse_term *term = design->sparse + k;
        shape.n_front = shape.n_all + (term->factor < 0 ? term->size : 0);
        shape.n_all += term->size;
    }
    return shape;
}

static inline size_t rsim_sums_length(rsim_shape shape)
{
    return RSIM_N_TOTALS + shape.n_all * (4 + shape.n_front) - shape.n_front;
}

static inline rsim_sums rsim_sums_in(double *flat, rsim_shape shape)
{
    double *score = flat + RSIM_N_TOTALS, *corner = score + 3 * shape.n_all;
    return (rsim_sums){flat,   score, score + shape.n_all, score + 2 * shape.n_all,
                       corner, corner + shape.n_all - shape.n_front};
}

/* The link's rows dealt into folds. x is the index, and the offset holds the other terms. */
typedef struct {
    const rsim_rows *rows;
    const int32_t *fold; /* below n_folds; negative for a row that is never held out */
    size_t n_folds;
    rsim_spline link;
    const double *coef, *penalty; /* the penalty is square, with three diagonals on either side */
} rsim_validation;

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
    /* The terms of n rows. `precision` is optional, and so is `a` for a law of residuals. */
    void (*terms)(const rsim_loss *loss, size_t n, const double *y, const double *a,
                  const double *precision, const rsim_terms *out);

    /* For a law of residuals under Tukey's loss at each of m tuning constants: the sums, times the
     * case_weight, of the squared score, the score, the hessian and the weight. */
    void (*tuning_sums)(const rsim_loss *loss, size_t n, const double *residual,
                        const double *precision, const double *case_weight, size_t m,
                        const double *tunings, double *out);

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

    /* Each row's index, and its a. */
    rsim_status (*place)(const rsim_rows *rows, const rsim_design *design, const double *coef,
                         double *index, double *a);

    /* The entries of J that need not be 0, and their columns: as many for each row. */
    rsim_status (*jacobian)(const rsim_rows *rows, const rsim_design *design, const double *coef,
                            double *entries, int32_t *columns);

    /* One pass over the rows, for the `rsim_sums`. */
    rsim_status (*sweep)(const rsim_rows *rows, const rsim_design *design, const double *coef,
                         const rsim_loss *loss, double cutoff, rsim_weighting weighting,
                         double *sums);

    /* Newton's method with a line search. The strengths follow Fellner and Schall's update. */
    rsim_status (*minimise)(const rsim_objective *objective, const rsim_control *control,
                            rsim_solution *solution);

    /* The held-out loss at each of m strengths. A fold's link is one Newton step from `coef`. */
    rsim_status (*validate)(const rsim_validation *folds, const rsim_loss *loss, size_t m,
                            const double *smoothing, double *out);

    /* The least value in each of q columns, then the greatest; NaN unless all are finite. */
    rsim_status (*ranges)(size_t n, size_t q, const double *x, double *out);

    /* A hash of the codes, and of how many whole steps each number lies from its column's middle;
     * y's column is the last. Up to 10,000 steps, it does not depend on the order of the columns,
     * their signs or their units. */
    rsim_status (*hash_steps)(const rsim_rows *rows, const double *middle, const double *per_unit,
                              uint64_t *out);

    /* The weighted mean of each of q columns, then its variance, for n >= 1 rows. Rows of weight 0
     * may hold anything. A variance that overflows is infinite. */
    void (*moments)(size_t n, size_t q, const double *x, const double *weight, double *out);

    /* A step of the minimum covariance determinant: the `centre` of the rows whose distance is
     * within the limit, and the `root` that whitens them once `slack` is added to their variances.
     * Every row's squared distance is then replaced by its new one. */
    rsim_status (*concentrate)(size_t n, size_t q, const double *x, double limit, double slack,
                               double *distance, double *centre, double *root);

    /* |root'(x - centre)|^2 for each of n rows of q columns; root is q by rank <= q. */
    rsim_status (*distances)(size_t n, size_t q, const double *x, const double *centre,
                             size_t rank, const double *root, double *out);

    /* For each of m standardised indices (m by n), the weighted sum of squares of centred
     * `scores` that a step function with n_bins <= RSIM_MAX_BINS steps explains. */
    void (*explained)(size_t m, size_t n, const double *indices, const double *scores,
                      const double *weight, size_t n_bins, double *out);

    /* Each row's place along the margin. */
    void (*locate)(const rsim_rows *rows, const rsim_margin *margin, double *places);

    /* The sum of the block terms for each row. */
    rsim_status (*block_values)(const rsim_rows *rows, const rsim_blocks *blocks, double *out);

    /* out += factor * the table's value, for each row. `factor` is optional. */
    void (*block_add)(const rsim_block_rows *rows, const double *table, const double *factor,
                      double *out);

    /* For each entry of the table, the sum of the scores times the rows' shares of it. */
    void (*block_scores)(const rsim_block_rows *rows, const double *score, double *out);

    /* The weighted cross-product of those shares, by diagonals. */
    void (*block_gram)(const rsim_block_rows *rows, const double *weight, double *gram);

    /* With A = G + smoothing Q, `totals` has b'A b at each of m smoothing parameters, and then
     * log det(A / smoothing) at each. At the first, `coef` is b and `variance` is the diagonal of
     * A's inverse. Both are optional. */
    rsim_status (*block_solve)(const rsim_block_system *system, size_t m, const double *smoothing,
                               double *totals, double *coef, double *variance);

    /* The score test of a pair, from the table of its bins: s'K s, for the cells' scores s and the
     * product K of the covariances; then its mean and variance if the weights are those of s. */
    rsim_status (*screen_pair)(size_t n, const double *scores_and_weights, const rsim_binned *outer,
                               const rsim_binned *inner, double out[3]);
} rsim_kernels;
#define RSIM_MAX_BINS 64

/* NULL if that build is absent, or this processor cannot run it. */
const rsim_kernels *rsim_kernels_for(rsim_isa isa);

/* The rest are built once, so that their results do not depend on the instruction set. */

/* Slopes for a Hermite curve through the values. With `monotone`, it never overshoots them. */
void rsim_slopes(size_t n, const double *knots, const double *values, int monotone,
                 double *slopes);

/* The curve, or its derivative, at n points. Beyond an end knot it leaves along its tangent. What
 * that slope shares with the chord from end to end goes on for the `horizon`. The rest levels off,
 * having moved by `reach` times itself. `out` may be `u`. */
void rsim_evaluate(const rsim_curve *curve, double reach, double horizon, int derivative, size_t n,
                   const double *u, double *out);

/* coef'x for n rows of q columns that lie `stride` apart, and the least and greatest result.
 * The range is NaN if a result is not finite, and (INFINITY, -INFINITY) if there are no rows. */
void rsim_project(size_t n, size_t q, size_t stride, const double *x, const double *coef,
                  double *out, double range[2]);

/* A function of one column. For a factor, it is effects[code + 1], and a code beyond the levels
 * counts as -1. A number is held between `low` and `high`, where it adds slope * x + bend(x); from
 * there it goes on with the trend of that side, but for no more than the horizon. */
typedef struct {
    size_t column, n_effects; /* there are none for a number */
    const double *effects;
    double slope, low, high, horizon, trends[2];
    rsim_curve bend; /* absent if n is 0 */
} rsim_addend;

/* Adds to each row's total slopes'x and the addends. A number that is not finite gives NaN. */
void rsim_add_up(const rsim_rows *rows, const double *slopes, size_t n_addends,
                 const rsim_addend *addends, double *total);

/* The B-splines, or their first or second derivatives, at n points: n by n_knots + 2. If `firsts`
 * is given, only the four at each point that need not be 0, and there the place of the first. */
rsim_status rsim_spline_basis(const rsim_spline *spline, int derivative, size_t n, const double *u,
                              double *out, int32_t *firsts);

/* x'Mx for a symmetric M, size by size, and n sparse rows x of k entries in these columns. */
void rsim_quadratic_forms(size_t size, const double *matrix, size_t n, size_t k,
                          const double *entries, const int32_t *columns, double *out);

/* A hash of each row's numbers, codes and y. */
void rsim_hash_rows(const rsim_rows *rows, uint64_t *out);

#endif
