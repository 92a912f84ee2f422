/* The fitted curve, and the index that it is read at.
 *
 * This file is built without fused multiply-adds, so a row's result is the same in any batch.
 */
#include <math.h>

#include "spline.h"

/* Slopes within three times the chords on either side keep a cubic between its end values. */
static double limit_slope(double slope, double left, double right)
{
    if (!(left * right > 0))
        return 0;
    const double most = 3 * lesser(fabs(left), fabs(right));
    return clamp(slope, -most, most);
}

/* Inside, the slope of the parabola through three knots; at the ends, that of the chord. */
void rsim_slopes(size_t n, const double *knots, const double *values, int monotone, double *slopes)
{
    double before = knots[1] - knots[0], left = (values[1] - values[0]) / before;
    slopes[0] = left;
    for (size_t i = 1; i + 1 < n; i++) {
        const double after = knots[i + 1] - knots[i], right = (values[i + 1] - values[i]) / after;
        const double slope = (after * left + before * right) / (before + after);
        slopes[i] = monotone ? limit_slope(slope, left, right) : slope;
        before = after;
        left = right;
    }
    slopes[n - 1] = left;
}

/* For many points, a table of evenly spaced buckets finds each one's cell in a step or two. */
#define BUCKETS 4096

typedef struct {
    double low, per_unit;
    uint32_t first_cell[BUCKETS];
} guide;

static size_t bucket_of(const guide *g, double u)
{
    return (size_t)(int)clamp((u - g->low) * g->per_unit, 0, BUCKETS - 1);
}

static void make_guide(const rsim_curve *curve, guide *g)
{
    g->low = curve->knots[0];
    g->per_unit = BUCKETS / (curve->knots[curve->n - 1] - g->low);
    for (size_t bucket = 0, cell = 0; bucket < BUCKETS; bucket++) {
        while (cell + 2 < curve->n && bucket_of(g, curve->knots[cell + 1]) < bucket)
            cell++;
        g->first_cell[bucket] = (uint32_t)cell;
    }
}

static size_t guided_cell(const rsim_curve *curve, const guide *g, double u)
{
    size_t cell = g->first_cell[bucket_of(g, u)];
    while (curve->knots[cell + 1] <= u && cell + 2 < curve->n)
        cell++;
    return cell;
}

/* The lesser of two slopes that agree in sign, and otherwise 0. */
static double shared_slope(double one, double other)
{
    return clamp(one, lesser(other, 0), greater(other, 0));
}

void rsim_evaluate(const rsim_curve *curve, double reach, double horizon, int derivative, size_t n,
                   const double *u, double *out)
{
    const double *knots = curve->knots;
    const double low = knots[0], high = knots[curve->n - 1];
    const double chord = (curve->values[curve->n - 1] - curve->values[0]) / (high - low);
    guide table, *g = n >= BUCKETS ? &table : NULL;
    if (g)
        make_guide(curve, g);
    for (size_t first = 0; first < n; first += TILE) {
        const size_t count = fewer(TILE, n - first);
        size_t cell[TILE];
        if (!g)
            search_cells(curve->n, knots, count, u + first, cell);
        for (size_t i = 0; i < (g ? count : 0); i++)
            cell[i] = guided_cell(curve, g, u[first + i]);

        for (size_t i = 0; i < count; i++) {
            const double inside = clamp(u[first + i], low, high), beyond = u[first + i] - inside;
            const double s = inside - knots[cell[i]];
            const cubic piece = cubic_in(curve, cell[i]);
            double result = derivative ? cubic_slope(piece, s) : cubic_value(piece, s);
            if (beyond != 0) {
                const double fade = reach / (reach + fabs(beyond));
                const double run = isinf(beyond) ? copysign(reach, beyond) : beyond * fade;
                const double slope = cubic_slope(piece, s);
                const double trend = horizon > 0 ? shared_slope(slope, chord) : 0;
                if (derivative)
                    result = (slope - trend) * fade * fade + (fabs(beyond) < horizon ? trend : 0);
                else
                    result += (slope - trend) * run + trend * clamp(beyond, -horizon, horizon);
            }
            out[first + i] = result;
        }
    }
}

rsim_status rsim_spline_basis(const rsim_spline *spline, int derivative, size_t n, const double *u,
                              double *out, int32_t *firsts)
{
    const size_t cells = spline->n_knots - 1, size = firsts ? 4 : cells + 3;
    cell_basis *bases = malloc(cells * sizeof *bases);
    if (!bases)
        return RSIM_NO_MEMORY;
    for (size_t cell = 0; cell < cells; cell++)
        bases[cell] = basis_in(spline, cell);
    memset(out, 0, n * size * sizeof(double));
    for (size_t i = 0; i < n; i++) {
        size_t cell;
        search_cells(spline->n_knots, spline->knots, 1, u + i, &cell);
        const double inside = clamp(u[i], spline->knots[0], spline->knots[cells]);
        const double s = inside - spline->knots[cell], beyond = u[i] - inside;
        double *own = out + i * size + (firsts ? 0 : cell);
        if (firsts)
            firsts[i] = (int32_t)cell;
        for (size_t r = 0; r < 4; r++) {
            const cell_basis *b = bases + cell;
            const cubic piece = {b->power[0][r], b->power[1][r], b->power[2][r], b->power[3][r]};
            const double slope = cubic_slope(piece, s);
            const double bend = beyond == 0 ? 2 * piece.square + 6 * s * piece.cube : 0;
            own[r] = derivative == 0   ? cubic_value(piece, s) + slope * beyond
                     : derivative == 1 ? slope
                                       : bend;
        }
    }
    free(bases);
    return RSIM_OK;
}

void rsim_quadratic_forms(size_t size, const double *matrix, size_t n, size_t k,
                          const double *entries, const int32_t *columns, double *out)
{
    for (size_t row = 0; row < n; row++) {
        const double *x = entries + row * k;
        const int32_t *at = columns + row * k;
        double total = 0;
        /* Two entries at a time share the loads of those before them. */
        for (size_t i = k % 2; i < k; i += 2) {
            const double *upper = matrix + size * (size_t)at[i];
            const double *lower = matrix + size * (size_t)at[i + 1];
            double first = x[i] * upper[at[i]] / 2;
            double second = x[i] * lower[at[i]] + x[i + 1] * lower[at[i + 1]] / 2;
            for (size_t j = 0; j < i; j++) {
                first += x[j] * upper[at[j]];
                second += x[j] * lower[at[j]];
            }
            total += x[i] * first + x[i + 1] * second;
        }
        out[row] = 2 * total + (k % 2 ? x[0] * x[0] * matrix[(size + 1) * (size_t)at[0]] : 0);
    }
}

void rsim_project(size_t n, size_t q, size_t stride, const double *x, const double *coef,
                  double *out, double range[2])
{
    double least = INFINITY, most = -INFINITY;
    int finite = 1;
    for (size_t i = 0; i < n; i++) {
        const double u = dot(q, x + i * stride, coef);
        finite &= u - u == 0;
        least = lesser(u, least);
        most = greater(u, most);
        out[i] = u;
    }
    range[0] = finite ? least : (double)NAN;
    range[1] = finite ? most : (double)NAN;
}

static void add_levels(const rsim_addend *a, size_t n, const int32_t *codes, size_t stride,
                       double *total)
{
    for (size_t i = 0; i < n; i++) {
        const size_t place = (size_t)codes[i * stride] + 1;
        total[i] += a->effects[place < a->n_effects ? place : 0];
    }
}

static void add_numbers(const rsim_addend *a, size_t n, const double *x, size_t stride,
                        double *total)
{
    double held[TILE], bend[TILE] = {0};
    for (size_t i = 0; i < n; i++)
        held[i] = clamp(x[i * stride], a->low, a->high);
    if (a->bend.n)
        rsim_evaluate(&a->bend, 1e100, 0, 0, n, held, bend);
    for (size_t i = 0; i < n; i++) {
        const double beyond = clamp(x[i * stride] - held[i], -a->horizon, a->horizon);
        const double nan_or_zero = x[i * stride] - x[i * stride];
        total[i] += held[i] * a->slope + bend[i] + a->trends[beyond > 0] * beyond + nan_or_zero;
    }
}

void rsim_add_up(const rsim_rows *rows, const double *slopes, size_t n_addends,
                 const rsim_addend *addends, double *total)
{
    const size_t p = rows->n_numbers, f = rows->n_factors;
    for (size_t first = 0; first < rows->n; first += TILE) {
        const size_t n = fewer(TILE, rows->n - first);
        for (size_t i = first; i < first + n; i++)
            total[i] += dot(p, rows->x + i * p, slopes);
        for (const rsim_addend *a = addends; a < addends + n_addends; a++) {
            if (a->n_effects)
                add_levels(a, n, rows->codes + first * f + a->column, f, total + first);
            else
                add_numbers(a, n, rows->x + first * p + a->column, p, total + first);
        }
    }
}
