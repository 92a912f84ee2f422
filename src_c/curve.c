/* The fitted curve, and the index that it is read at.
 *
 * This file is built without fused multiply-adds, so a row's result is the same in any batch.
 */
#include <math.h>

#include "hermite.h"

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

void rsim_evaluate(const rsim_curve *curve, double reach, int derivative, size_t n,
                   const double *u, double *out)
{
    const double *knots = curve->knots;
    const double low = knots[0], high = knots[curve->n - 1];
    for (size_t first = 0; first < n; first += TILE) {
        const size_t count = fewer(TILE, n - first);
        /* The binary searches advance together, so that their loads overlap. */
        size_t cell[TILE];
        memset(cell, 0, count * sizeof(size_t));
        for (size_t span = curve->n - 1; span > 1; span -= span / 2)
            for (size_t i = 0; i < count; i++)
                cell[i] += (size_t)(knots[cell[i] + span / 2] <= u[first + i]) * (span / 2);

        for (size_t i = 0; i < count; i++) {
            const double inside = clamp(u[first + i], low, high), beyond = u[first + i] - inside;
            const double s = inside - knots[cell[i]];
            const cubic piece = cubic_in(curve, cell[i]);
            double result = derivative ? cubic_slope(piece, s) : cubic_value(piece, s);
            if (beyond != 0) {
                const double fade = reach / (reach + fabs(beyond));
                result = derivative ? result * fade * fade
                                    : result + cubic_slope(piece, s) * (beyond * fade);
            }
            out[first + i] = result;
        }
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
    range[0] = finite ? least : NAN;
    range[1] = finite ? most : NAN;
}
