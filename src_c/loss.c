/* The losses of a deviance, with their derivatives. They know no law. */
#include "build.h"
#include "deviance.h"

/* Each loss turns d, d', d'' and the mean of d'' into the terms, in place.
 *
 * The weight averages the observed and the expected curvature. That keeps it positive, and above
 * half the observed one, so a reweighted step cannot overshoot into divergence. The cap binds
 * only at a cusp of a tabulated d, where one row would otherwise outweigh all its neighbours. */
INLINE double curvature(double v, double d, double d2, double expected)
{
    return (v * expected + clamp(d2, 0, 8 * expected * (v + d))) / 2;
}

/* The deviance itself up to the share `plateau` of c2, and then Tukey's loss of the excess. */
INLINE void tukey(double c2, double plateau, size_t n, const double *restrict precision,
                  double *restrict deviance, double *restrict score, double *restrict hessian,
                  double *restrict value, double *restrict weight)
{
    const double flat = plateau > 0 ? plateau * lesser(c2, 1e308) : 0, fall = (1 - plateau) * c2;
    const double inverse = 1 / fall;
    for (size_t i = 0; i < n; i++) {
        const double v = precision ? precision[i] : 1, d = v * deviance[i];
        const double excess = plateau > 0 ? greater(d - flat, 0) : d;
        const double x = lesser(excess * inverse, 1), w = (1 - x) * (1 - x);
        const double d1 = x < 1 ? v * score[i] : 0, d2 = x < 1 ? v * hessian[i] : 0;
        const double fading = plateau > 0 && d <= flat ? 0 : 2 * (1 - x) * inverse;
        deviance[i] = d;
        value[i] = lesser(d, flat) + lesser(excess, fall) * (1 - x + x * x * (1. / 3));
        score[i] = w * d1;
        hessian[i] = w * d2 - fading * d1 * d1;
        weight[i] = w * curvature(v, lesser(d, c2), d2, weight[i]);
    }
}

/* Beyond this x, the convex loss goes on as if the row lay there: a wild row would otherwise drown
 * the others' losses in rounding. */
#define FARTHEST 1e12

INLINE void convex(double c2, size_t n, const double *restrict precision, double *restrict deviance,
                   double *restrict score, double *restrict hessian, double *restrict value,
                   double *restrict weight)
{
    const double inverse = 1 / c2;
    for (size_t i = 0; i < n; i++) {
        const double v = precision ? precision[i] : 1, d = v * deviance[i], x = d * inverse;
        const double root = sqrt(1 + lesser(x, FARTHEST)), w = x < FARTHEST ? 1 / root : 0;
        const double d1 = x < FARTHEST ? v * score[i] : 0, d2 = x < FARTHEST ? v * hessian[i] : 0;
        deviance[i] = d;
        value[i] = 2 * lesser(d, FARTHEST * c2) / (root + 1); /* root - 1 would cancel */
        score[i] = w * d1;
        hessian[i] = w * (d2 - inverse / 2 * score[i] * score[i]);
        weight[i] = w * curvature(v, lesser(d, c2), d2, weight[i]);
    }
}

/* The deviance of a count or an amount grows as the response itself, so even its root would let one
 * row pull without bound. Its logarithm grows as Huber's loss of log y does, but is not
 * convex: Poisson counts of 2 and 200 give it a minimum near each. */
INLINE void logarithmic(double c2, size_t n, const double *restrict precision,
                        double *restrict deviance, double *restrict score, double *restrict hessian,
                        double *restrict value, double *restrict weight)
{
    const double inverse = 1 / c2;
    for (size_t i = 0; i < n; i++) {
        const double v = precision ? precision[i] : 1, d = v * deviance[i], x = d * inverse;
        const double growth = 1 + lesser(x, 1e100), w = x < 1e100 ? 1 / growth : 0;
        const double d1 = x < 1e100 ? v * score[i] : 0, d2 = x < 1e100 ? v * hessian[i] : 0;
        deviance[i] = d;
        /* Dividing by the rounded x undoes its rounding, so a huge c gives d itself. */
        value[i] = growth > 1 ? lesser(d, 1e100 * c2) * fast_log(growth) / (growth - 1) : d;
        score[i] = w * d1;
        hessian[i] = w * d2 - inverse * score[i] * score[i];
        weight[i] = w * curvature(v, d, d2, weight[i]);
    }
}

/* Adds `share` of one level's G at t. */
INLINE void add_correction(const rsim_correction *g, size_t level, double t, double share, size_t i,
                           const rsim_terms *out)
{
    const double per_step = 1 / g->step, place = (t - g->start) * per_step;
    const double inside = clamp(place, 0, (double)(g->n - 1));
    const int cell = (int)lesser(inside, (double)(g->n - 2));
    const double *values = g->values + level * g->n + cell;
    const double *slopes = g->slopes + level * g->n + cell;
    const double chord = (values[1] - values[0]) * per_step;
    const double left = slopes[0] - chord, right = slopes[1] - chord, s = inside - cell;
    const cubic piece = {values[0] * per_step, slopes[0], -(2 * left + right), left + right};
    const double slope = cubic_slope(piece, s);
    out->loss[i] += share * g->step * (cubic_value(piece, s) + slope * (place - inside));
    out->score[i] -= share * slope;
    if (place == inside)
        out->hessian[i] += share * per_step * (2 * piece.square + 6 * s * piece.cube);
}

static void correct(const rsim_correction *g, size_t n, const double *a, const double *precision,
                    const rsim_terms *out)
{
    if (!precision && g->n_levels == 1) {
        for (size_t i = 0; i < n; i++)
            add_correction(g, 0, a[i], 1, i, out);
        return;
    }
    const double *levels = g->log_precisions;
    for (size_t i = 0; i < n; i++) {
        const double log_v = precision ? fast_log(precision[i]) : 0, t = a[i] + g->shift * log_v;
        size_t k = 0;
        for (size_t span = g->n_levels; span > 1; span -= span / 2)
            k += levels[k + span / 2] <= log_v ? span / 2 : 0;
        const double next =
            k + 1 < g->n_levels ? greater(log_v - levels[k], 0) / (levels[k + 1] - levels[k]) : 0;
        add_correction(g, k, t, 1 - next, i, out);
        if (next > 0)
            add_correction(g, k + 1, t, next, i, out);
    }
}

static void deviance_of(const rsim_loss *loss, size_t n, const double *y, const double *a,
                        const rsim_terms *out)
{
    double *d = out->deviance, *d1 = out->score, *d2 = out->hessian, *expected = out->weight;
    if (loss->law <= RSIM_TABULATED) {
        for (size_t i = 0; i < n; i++)
            expected[i] = loss->curvature;
        for (size_t i = 0; i < (a ? n : 0); i++)
            out->loss[i] = y[i] - a[i];
        y = a ? out->loss : y;
    }
    switch (loss->law) {
    case RSIM_LOG_GAMMA: log_gamma(n, y, d, d1, d2); break;
    case RSIM_NORMAL: normal(n, y, d, d1, d2); break;
    case RSIM_TABULATED: tabulated(loss, n, y, d, d1, d2); break;
    case RSIM_POISSON: poisson(n, y, a, d, d1, d2, expected); break;
    case RSIM_NEGATIVE_BINOMIAL:
        negative_binomial(loss->parameter, n, y, a, d, d1, d2, expected);
        break;
    case RSIM_BINOMIAL: binomial(n, y, a, d, d1, d2, expected); break;
    case RSIM_TWEEDIE: tweedie(loss->parameter, n, y, a, d, d1, d2, expected); break;
    }
}

void BUILT(terms)(const rsim_loss *loss, size_t n, const double *y, const double *a,
                  const double *precision, const rsim_terms *out)
{
    const double c2 = loss->tuning * loss->tuning;
    deviance_of(loss, n, y, a, out);
    double *d = out->deviance, *score = out->score, *hessian = out->hessian;
    const int has_mean = loss->law >= RSIM_POISSON, has_plateau = has_mean && !loss->correction.n;
    /* Two calls of each, so that each is compiled without the test in its loop. */
    if (loss->convex && has_mean && loss->law != RSIM_BINOMIAL)
        logarithmic(c2, n, precision, d, score, hessian, out->loss, out->weight);
    else if (loss->convex && precision)
        convex(c2, n, precision, d, score, hessian, out->loss, out->weight);
    else if (loss->convex)
        convex(c2, n, NULL, d, score, hessian, out->loss, out->weight);
    else if (has_plateau && precision)
        tukey(c2, RSIM_PLATEAU, n, precision, d, score, hessian, out->loss, out->weight);
    else if (has_plateau)
        tukey(c2, RSIM_PLATEAU, n, NULL, d, score, hessian, out->loss, out->weight);
    else if (precision)
        tukey(c2, 0, n, precision, d, score, hessian, out->loss, out->weight);
    else
        tukey(c2, 0, n, NULL, d, score, hessian, out->loss, out->weight);
    if (loss->correction.n)
        correct(&loss->correction, n, a, precision, out);
}

void BUILT(tuning_sums)(const rsim_loss *loss, size_t n, const double *residual,
                        const double *precision, const double *case_weight, size_t m,
                        const double *tunings, double *out)
{
    memset(out, 0, 4 * m * sizeof(double));
    for (size_t first = 0; first < n; first += TILE) {
        const size_t count = fewer(TILE, n - first);
        double law[5][TILE], t[5][TILE], v[TILE];
        for (size_t i = 0; i < count; i++)
            v[i] = precision ? precision[first + i] : 1;
        const rsim_terms of_law = {law[0], law[1], law[2], law[3], law[4]};
        deviance_of(loss, count, residual + first, NULL, &of_law);
        for (size_t k = 0; k < m; k++) {
            memcpy(t, law, sizeof t);
            tukey(tunings[k] * tunings[k], 0, count, v, t[0], t[2], t[3], t[1], t[4]);
            for (size_t i = 0; i < count; i++)
                t[1][i] = t[2][i] * t[2][i];
            for (size_t j = 0; j < 4; j++)
                out[4 * k + j] += dot(count, case_weight + first, t[1 + j]);
        }
    }
}
