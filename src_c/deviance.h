/* The deviance of each law: half the usual one, with its first two derivatives in -a. */
#ifndef RSIM_DEVIANCE_H
#define RSIM_DEVIANCE_H

#include <math.h>

#include "exp.h"
#include "hermite.h"

/* Larger residuals count as this large, so that their squares stay finite. */
#define MAX_RESIDUAL 1e150

/* A log mean beyond this counts as this, so that products of means stay finite. */
#define MAX_LOG_MEAN 200.0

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

/* These also write the mean of d'', which for them depends on a. */

static void poisson(size_t n, const double *restrict y, const double *restrict a,
                    double *restrict d, double *restrict d1, double *restrict d2,
                    double *restrict expected)
{
    for (size_t i = 0; i < n; i++) {
        const double log_mean = clamp(a[i], -MAX_LOG_MEAN, MAX_LOG_MEAN), mean = fast_exp(log_mean);
        d1[i] = y[i] - mean;
        d[i] = greater(y[i] * (fast_log(y[i]) - log_mean) - d1[i], 0);
        d2[i] = expected[i] = mean;
    }
}

static void negative_binomial(double shape, size_t n, const double *restrict y,
                              const double *restrict a, double *restrict d, double *restrict d1,
                              double *restrict d2, double *restrict expected)
{
    for (size_t i = 0; i < n; i++) {
        const double log_mean = clamp(a[i], -MAX_LOG_MEAN, MAX_LOG_MEAN), mean = fast_exp(log_mean);
        const double inverse = 1 / (mean + shape), ratio = (y[i] + shape) * inverse;
        const double count = lesser(y[i], MAX_RESIDUAL);
        d[i] = greater(count * (fast_log(count) - log_mean) -
                           (count + shape) * fast_log((count + shape) * inverse), 0);
        d1[i] = shape * inverse * (y[i] - mean);
        expected[i] = shape * inverse * mean;
        d2[i] = expected[i] * ratio;
    }
}

static void binomial(size_t n, const double *restrict y, const double *restrict a,
                     double *restrict d, double *restrict d1, double *restrict d2,
                     double *restrict expected)
{
    int has_shares = 0;
    for (size_t i = 0; i < n; i++) {
        const double logit = clamp(a[i], -MAX_LOG_MEAN, MAX_LOG_MEAN);
        const double odds = fast_exp(-fabs(logit)), likelier = 1 / (1 + odds);
        const double rarer = odds * likelier;
        d[i] = greater(logit, 0) - y[i] * logit + fast_log(1 + odds);
        d1[i] = logit > 0 ? (y[i] - 1) + rarer : y[i] - rarer;
        d2[i] = expected[i] = likelier * rarer;
    }
    for (size_t i = 0; i < n; i++)
        has_shares |= y[i] * (1 - y[i]) > 0;
    for (size_t i = 0; i < (has_shares ? n : 0); i++)
        d[i] = greater(d[i] + y[i] * fast_log(y[i]) + (1 - y[i]) * fast_log(1 - y[i]), 0);
}

static void tweedie(double power, size_t n, const double *restrict y, const double *restrict a,
                    double *restrict d, double *restrict d1, double *restrict d2,
                    double *restrict expected)
{
    const double low = power - 1, high = 2 - power, per_low = 1 / low, per_high = 1 / high;
    for (size_t i = 0; i < n; i++)
        d[i] = y[i] > 0 ? fast_exp(high * fast_log(lesser(y[i], MAX_RESIDUAL))) : 0;
    for (size_t i = 0; i < n; i++) {
        const double log_mean = clamp(a[i], -MAX_LOG_MEAN, MAX_LOG_MEAN);
        const double observed = lesser(y[i], MAX_RESIDUAL) * fast_exp(-low * log_mean);
        expected[i] = fast_exp(high * log_mean);
        d[i] = greater((observed - d[i] * per_high) * per_low + expected[i] * per_high, 0);
        d1[i] = observed - expected[i];
        d2[i] = low * observed + high * expected[i];
    }
}

#endif
