/* The deviances, and Tukey's loss of them with its derivatives. */
#include <math.h>

#include "build.h"
#include "exp.h"
#include "hermite.h"

/* Larger residuals count as this large, so that their squares stay finite. */
#define MAX_RESIDUAL 1e150

/* Each law writes d, d' and d''. */

static void log_gamma(size_t n, const double *restrict residual, double *restrict d,
                      double *restrict d1, double *restrict d2)
{
    for (size_t i = 0; i < n; i++) {
        const double r = clamp(residual[i], -MAX_RESIDUAL, EXP_LIMIT);
        const exp_parts e = split_exp(greater(r, -EXP_LIMIT));
        const double growth = e.power * (e.t + e.rest);
        d1[i] = (e.power - 1) + growth;
        d2[i] = e.power + growth;
        d[i] = e.power == 1 ? e.rest : d1[i] - r;
    }
}

static void normal(size_t n, const double *restrict residual, double *restrict d,
                   double *restrict d1, double *restrict d2)
{
    for (size_t i = 0; i < n; i++) {
        const double r = clamp(residual[i], -MAX_RESIDUAL, MAX_RESIDUAL);
        d[i] = r * r / 2;
        d1[i] = r;
        d2[i] = 1;
    }
}

/* Past the ends of the table, d goes on in a straight line. */
static void tabulated(const rsim_loss *loss, size_t n, const double *restrict residual,
                      double *restrict d, double *restrict d1, double *restrict d2)
{
    const rsim_curve *table = &loss->table;
    const double cells = (double)(table->n - 1);
    for (size_t i = 0; i < n; i++) {
        const double r = clamp(residual[i], -MAX_RESIDUAL, MAX_RESIDUAL);
        const double inside = clamp(r, table->knots[0], table->knots[table->n - 1]);
        const double place = (1 + inside / (loss->table_width + fabs(inside))) * cells / 2;
        const size_t cell = (size_t)clamp(place, 0, cells - 1);
        const cubic piece = cubic_in(table, cell);
        const double s = inside - table->knots[cell];
        d1[i] = cubic_slope(piece, s);
        d[i] = greater(cubic_value(piece, s) + d1[i] * (r - inside), 0);
        d2[i] = r == inside ? 2 * piece.square + 6 * s * piece.cube : 0;
    }
}

/* Turns d, d' and d'' into the terms, in place. With x = v d / c^2, rho is 1 - (1 - x)^3.
 *
 * The weight averages the observed and the expected curvature. That keeps it positive, and above
 * half the observed one, so a reweighted step cannot overshoot into divergence. The cap binds
 * only at a cusp of a tabulated d, where one row would otherwise outweigh all its neighbours. */
INLINE void bound(const rsim_loss *loss, size_t n, const double *restrict precision,
                  double *restrict deviance, double *restrict score, double *restrict hessian,
                  double *restrict value, double *restrict weight)
{
    const double c2 = loss->tuning * loss->tuning, inverse = 1 / c2, expected = loss->curvature;
    for (size_t i = 0; i < n; i++) {
        const double v = precision ? precision[i] : 1, d = v * deviance[i];
        const double x = lesser(d * inverse, 1), w = (1 - x) * (1 - x);
        const double d1 = x < 1 ? v * score[i] : 0, d2 = x < 1 ? v * hessian[i] : 0;
        deviance[i] = d;
        value[i] = lesser(d, c2) * (1 - x + x * x * (1. / 3));
        score[i] = w * d1;
        hessian[i] = w * d2 - 2 * (1 - x) * inverse * d1 * d1;
        weight[i] = w * (v * expected + clamp(d2, 0, 8 * expected * (v + lesser(d, c2)))) / 2;
    }
}

void BUILT(terms)(const rsim_loss *loss, size_t n, const double *residual,
                  const double *precision, const rsim_terms *out)
{
    if (loss->law == RSIM_LOG_GAMMA)
        log_gamma(n, residual, out->deviance, out->score, out->hessian);
    else if (loss->law == RSIM_NORMAL)
        normal(n, residual, out->deviance, out->score, out->hessian);
    else
        tabulated(loss, n, residual, out->deviance, out->score, out->hessian);

    /* Two calls, so that each is compiled without the test in its loop. */
    if (precision)
        bound(loss, n, precision, out->deviance, out->score, out->hessian, out->loss, out->weight);
    else
        bound(loss, n, NULL, out->deviance, out->score, out->hessian, out->loss, out->weight);
}
