/* Exact local fits: one small robust regression for each point asked for. */
#include <math.h>
#include <stdlib.h>

#include "build.h"
#include "kernel.h"

#define MAX_STEPS 200
#define MAX_HALVINGS 30
/* A fit stops when its next step would lower the loss by less than this share of it. */
#define TOLERANCE 1e-11
/* Enough for a search that wants the loss to five digits. */
#define ROUGH_TOLERANCE 1e-5
/* The S-location converges only linearly, and serves only as a start. */
#define S_TOLERANCE 1e-5
/* Tukey's loss has local minima, so the fits start from the median and from these quantiles. */
static const double OTHER_STARTS[] = {0.15, 0.85};
static const double QUANTILES[] = {0.3, 0.5, 0.7}; /* in the order of rsim_local_fit */

/* The rows near one point, padded to whole vectors with rows of no weight, and room to work. */
typedef struct {
    size_t first, count, n; /* n includes the padding */
    double mass;
    double *y, *precision, *offset, *weight, *residual, *scratch;
    rsim_terms terms;
} window;
enum { WINDOW_ARRAYS = 11 };

typedef struct {
    double level, slope, loss;
} line;

static double *open_window(window *w, const rsim_scatter *data)
{
    const size_t n = padded(data->n);
    double *memory = malloc(WINDOW_ARRAYS * n * sizeof(double)), *next = memory;
    double **arrays[WINDOW_ARRAYS] = {
        &w->y, &w->precision, &w->offset, &w->weight, &w->residual, &w->scratch,
        &w->terms.deviance, &w->terms.loss, &w->terms.score, &w->terms.hessian, &w->terms.weight,
    };
    for (int k = 0; memory && k < WINDOW_ARRAYS; k++)
        *arrays[k] = take(&next, n);
    if (!data->precision)
        w->precision = NULL;
    return memory;
}

static void centre_window(window *w, const rsim_scatter *data, double at)
{
    const double reach = kernel_reach(data->kernel) * data->bandwidth;
    const size_t first = count_below(data->n, data->u, at - reach);
    const size_t count = count_below(data->n, data->u, nextafter(at + reach, INFINITY)) - first;
    w->first = first;
    w->count = count;
    w->n = padded(count);
    for (size_t i = 0; i < count; i++) {
        w->offset[i] = data->u[first + i] - at;
        w->weight[i] = w->offset[i] * (1 / data->bandwidth);
    }
    apply_kernel(data->kernel, count, w->weight);
    for (size_t i = 0; i < count; i++)
        w->weight[i] *= data->frequency[first + i];
    memcpy(w->y, data->y + first, count * sizeof(double));
    for (size_t i = count; i < w->n; i++) {
        w->y[i] = w->y[0];
        w->offset[i] = w->weight[i] = 0;
    }
    for (size_t i = 0; i < w->n && w->precision; i++)
        w->precision[i] = i < count ? data->precision[first + i] : 1;
    w->mass = sum(w->n, w->weight);
}

static void place_window(window *w, const rsim_scatter *data, double at)
{
    centre_window(w, data, at);
    if (w->mass > 0)
        return;
    size_t nearest = fewer(count_below(data->n, data->u, at), data->n - 1);
    if (nearest > 0 && at - data->u[nearest - 1] <= data->u[nearest] - at)
        nearest--;
    centre_window(w, data, data->u[nearest]);
}

/* The least y with at least this share of the weight at or below it. This is quickselect on the
 * values themselves: each round is one vectorised look at the rows, and moves none of them. */
static double weighted_quantile(const window *w, double share)
{
    const double wanted = share * w->mass, *restrict y = w->y, *restrict weight = w->weight;
    double *restrict below = w->scratch, low = -INFINITY, high = INFINITY;
    /* A stride through the rows, so that a trend along the window cannot make every pivot poor. */
    const size_t stride = w->count % 7919 ? 7919 % w->count : 1;
    for (size_t k = 0, i = w->count / 2; k < w->count; k++) {
        const double pivot = y[i];
        i += stride;
        i -= i >= w->count ? w->count : 0;
        if (!((low < pivot) & (pivot < high)))
            continue;
        for (size_t j = 0; j < w->n; j++)
            below[j] = y[j] <= pivot ? weight[j] : 0;
        const int enough = sum(w->n, below) >= wanted;
        high = enough ? pivot : high;
        low = enough ? low : pivot;
    }
    return high;
}

/* Fills the window's terms for this line. */
static line try_line(const window *w, const rsim_loss *loss, double level, double slope)
{
    for (size_t i = 0; i < w->n; i++)
        w->residual[i] = w->y[i] - level - slope * w->offset[i];
    BUILT(terms)(loss, w->n, w->residual, NULL, w->precision, &w->terms);
    return (line){level, slope, dot(w->n, w->weight, w->terms.loss)};
}

/* The step that solves the window's scores under these curvatures. Its `loss` is twice the fall
 * that they predict, and is negative if they are not positive definite. */
static line solve_step(const window *w, const double *curvature, int linear)
{
    const double s0 = dot(w->n, w->weight, curvature), g0 = dot(w->n, w->weight, w->terms.score);
    if (!(s0 > 0))
        return (line){0, 0, -1};
    line step = {g0 / s0, 0, g0 * (g0 / s0)};
    if (!linear)
        return step;

    double *moment = w->scratch;
    for (size_t i = 0; i < w->n; i++)
        moment[i] = w->weight[i] * w->offset[i];
    const double mean = dot(w->n, moment, curvature) / s0;
    const double g1 = dot(w->n, moment, w->terms.score) - mean * g0;
    for (size_t i = 0; i < w->n; i++)
        moment[i] *= w->offset[i];
    const double s2 = dot(w->n, moment, curvature), spread = s2 - mean * mean * s0;
    if (spread > 1e-12 * fabs(s2)) {
        step.slope = g1 / spread;
        step.level -= mean * step.slope;
        step.loss += g1 * step.slope;
    } else if (curvature != w->terms.weight) {
        step.loss = -1;
    } /* else the rows that count share one u, and say nothing of the slope */
    return step;
}

/* From the line last tried: Newton's step where it is no more than four times as bold as the
 * reweighted least-squares step, otherwise that one, halved until the loss falls. */
static line descend(const window *w, const rsim_loss *loss, line best, int linear,
                    double tolerance)
{
    for (int iteration = 0; iteration < MAX_STEPS; iteration++) {
        line step = solve_step(w, w->terms.weight, linear);
        const line newton = solve_step(w, w->terms.hessian, linear);
        if (newton.loss > 0 && newton.loss < 4 * step.loss)
            step = newton;
        if (!(step.loss > tolerance * best.loss))
            return (line){best.level + step.level, best.slope + step.slope, best.loss};
        line next = try_line(w, loss, best.level + step.level, best.slope + step.slope);
        for (int k = 1; !(next.loss < best.loss); k++) {
            if (k > MAX_HALVINGS)
                return best;
            next = try_line(w, loss, best.level + ldexp(step.level, -k),
                            best.slope + ldexp(step.slope, -k));
        }
        best = next;
    }
    return best;
}

/* A fit to other rows would give up this one's majority, and have a mean rho above a half. */
static int holds_majority(const window *w, const rsim_loss *loss, line fit)
{
    return fit.loss <= 0.45 * w->mass * loss->tuning * loss->tuning / 3;
}

static line m_fit(const window *w, const rsim_loss *loss, int linear)
{
    line best = try_line(w, loss, weighted_quantile(w, 0.5), 0);
    best = descend(w, loss, best, linear, TOLERANCE);
    for (int k = 0; k < 2 && !holds_majority(w, loss, best); k++) {
        const line start = try_line(w, loss, weighted_quantile(w, OTHER_STARTS[k]), 0);
        const line rival = descend(w, loss, start, linear, TOLERANCE);
        if (rival.loss < best.loss * (1 - 1e-9))
            best = rival;
    }
    return best;
}

/* From a neighbour's level, which spares the median and half the steps. */
static line rough_fit(const window *w, const rsim_loss *loss, double nearby)
{
    const line fit = descend(w, loss, try_line(w, loss, nearby, 0), 0, ROUGH_TOLERANCE);
    return holds_majority(w, loss, fit) ? fit : m_fit(w, loss, 0);
}

static double scale_about(const window *w, const rsim_loss *loss, double level)
{
    try_line(w, loss, level, 0);
    return BUILT(m_scale)(w->n, w->terms.deviance, w->weight, 0.5);
}

/* An M-fit whose tuning constant is the current scale can only lower that scale. So alternating
 * the two descends, and a rival start is worth following only if its first M-fit does better. */
static line s_fit(const window *w, const rsim_loss *law)
{
    rsim_loss loss = *law;
    double level = weighted_quantile(w, 0.5), scale = scale_about(w, &loss, level);
    for (int k = -1; k < 2; k++) {
        double trial = k < 0 ? level : weighted_quantile(w, OTHER_STARTS[k]);
        for (int iteration = 0; iteration < MAX_STEPS && scale > 0; iteration++) {
            loss.tuning = scale;
            const line fit = descend(w, &loss, try_line(w, &loss, trial, 0), 0, S_TOLERANCE);
            if (!(fit.loss < (1 - S_TOLERANCE) * w->mass * scale * scale / 6))
                break;
            level = trial = fit.level;
            scale = scale_about(w, &loss, level);
        }
    }
    return (line){level, scale, 0};
}

rsim_status BUILT(local)(const rsim_scatter *data, const rsim_loss *loss, rsim_local_fit fit,
                         size_t m, const double *at, double *level, double *second)
{
    window w;
    double *memory = open_window(&w, data);
    if (!memory)
        return RSIM_NO_MEMORY;
    for (size_t k = 0; k < m; k++) {
        place_window(&w, data, at[k]);
        line found = {0};
        if (fit <= RSIM_HIGH_QUANTILE)
            found.level = weighted_quantile(&w, QUANTILES[fit]);
        else if (fit == RSIM_S_LOCATION)
            found = s_fit(&w, loss);
        else if (fit == RSIM_ROUGH_CONSTANT && k > 0 && loss->tuning < INFINITY)
            found = rough_fit(&w, loss, level[k - 1]);
        else
            found = m_fit(&w, loss, fit == RSIM_LINEAR);
        level[k] = found.level;
        second[k] = found.slope;
    }
    free(memory);
    return RSIM_OK;
}

/* The level solves sum K_j L'(y_j - level) = 0, so it moves by K'_j L'_j / sum K L'' with u_j. */
rsim_status BUILT(local_gradient)(const rsim_scatter *data, const rsim_loss *loss, size_t m,
                                  const double *at, const double *level, const double *factor,
                                  double *by_row, double *by_point)
{
    window w;
    double *memory = open_window(&w, data);
    if (!memory)
        return RSIM_NO_MEMORY;
    for (size_t k = 0; k < m; k++) {
        centre_window(&w, data, at[k]);
        try_line(&w, loss, level[k], 0);
        const double curvature = dot(w.n, w.weight, w.terms.hessian) * data->bandwidth;
        by_point[k] = 0;
        if (!(curvature > 0))
            continue;
        double *pull = w.scratch;
        for (size_t i = 0; i < w.count; i++)
            pull[i] = kernel_slope(data->kernel, w.offset[i] * (1 / data->bandwidth)) *
                      data->frequency[w.first + i] * w.terms.score[i] * (1 / curvature);
        add_multiple(w.count, factor[k], pull, by_row + w.first);
        by_point[k] = -sum(w.count, pull);
    }
    free(memory);
    return RSIM_OK;
}
