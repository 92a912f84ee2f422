/* Symmetric matrices shaped like an arrow: dense but for a last block that is diagonal.
 *
 * That block, a factor's levels, is eliminated first, so a solve costs the cube of the rest only.
 */
#ifndef RSIM_ARROW_H
#define RSIM_ARROW_H

#include <math.h>

#include "simd.h"

/* A pivot that has lost all but this share of its diagonal is rounding, and its unknown is 0. */
#define LEAST_PIVOT 1e-14

typedef struct {
    size_t n_front, n_all, stride;
    double *corner; /* the diagonal block */
    double *front;  /* n_all rows of n_front, `stride` apart */
} arrow;

INLINE double *row_of(const arrow *m, size_t i) { return m->front + i * m->stride; }

INLINE double *diagonal_of(const arrow *m, size_t i)
{
    return i < m->n_front ? row_of(m, i) + i : m->corner + (i - m->n_front);
}

/* out = m v */
static inline void multiply(const arrow *m, const double *v, double *restrict out)
{
    for (size_t i = 0; i < m->n_all; i++)
        out[i] = dot(m->n_front, row_of(m, i), v);
    for (size_t i = m->n_front; i < m->n_all; i++) {
        out[i] += *diagonal_of(m, i) * v[i];
        add_multiple(m->n_front, v[i], row_of(m, i), out);
    }
}

/* Rows i to i + 3 of the upper triangle of `out`, less a'a for the first `depth` rows of a. */
static inline void take_away(const arrow *out, size_t i, const double *a, size_t depth)
{
    const size_t stride = out->stride;
    for (size_t j = i; j < stride;)
        if (j + 3 * LANES <= stride) {
            product_panel(3, depth, a + i, 1, stride, a + j, stride, row_of(out, i) + j, -1);
            j += 3 * LANES;
        } else {
            product_panel(1, depth, a + i, 1, stride, a + j, stride, row_of(out, i) + j, -1);
            j += LANES;
        }
}

/* m = R'R, in place. R is upper triangular if the corner is counted first, and the reciprocals of
 * its diagonal are left in `pivots`. The stride is padded, and the padding is 0. */
static inline void factorise(const arrow *m, double *pivots)
{
    const size_t n = m->n_front;
    for (size_t i = 0; i < m->n_all; i++)
        pivots[i] = *diagonal_of(m, i);
    for (size_t i = n; i < m->n_all; i++) {
        pivots[i] = pivots[i] > 0 ? 1 / sqrt(pivots[i]) : 0;
        for (size_t j = 0; j < n; j++)
            row_of(m, i)[j] *= pivots[i];
    }
    for (size_t first = 0; first < n; first += 4) {
        const size_t count = fewer(4, n - first);
        take_away(m, first, row_of(m, n), m->n_all - n);
        take_away(m, first, m->front, first);
        for (size_t i = first; i < first + count; i++) {
            double *row = row_of(m, i);
            for (size_t k = first; k < i; k++)
                add_padded(m->stride - first, -row_of(m, k)[i], row_of(m, k) + first, row + first);
            pivots[i] = row[i] > LEAST_PIVOT * pivots[i] ? 1 / sqrt(row[i]) : 0;
            for (size_t j = first; j < m->stride; j++)
                row[j] *= j > i ? pivots[i] : 0;
        }
    }
}

/* v becomes the solution of m x = v, for a factorised m. */
static inline void solve(const arrow *m, const double *pivots, double *v)
{
    const size_t n = m->n_front;
    for (size_t i = n; i < m->n_all; i++)
        add_multiple(n, -(v[i] *= pivots[i]), row_of(m, i), v);
    for (size_t i = 0; i < n; i++)
        add_multiple(n - i - 1, -(v[i] *= pivots[i]), row_of(m, i) + i + 1, v + i + 1);
    for (size_t i = n; i-- > 0;)
        v[i] = (v[i] - dot(n - i - 1, row_of(m, i) + i + 1, v + i + 1)) * pivots[i];
    for (size_t i = n; i < m->n_all; i++)
        v[i] = (v[i] - dot(n, row_of(m, i), v)) * pivots[i];
}

/* The front of R's inverse, laid out like m's. An entry of m's inverse is the product of two of
 * these rows, plus a squared pivot on the corner's diagonal. */
static inline void invert(const arrow *m, const double *pivots, double *out)
{
    const size_t n = m->n_front, stride = m->stride;
    memset(out, 0, (m->n_all + 4) * stride * sizeof(double));
    for (size_t first = padded(n); first > 0;) {
        const size_t after = first;
        first -= 4;
        if (after < n) /* what the later rows add to these four */
            for (size_t j = after; j < stride; j += 4)
                product_panel(4 / LANES, fewer(j + 4, n) - after, row_of(m, first) + after, stride,
                              1, out + after * stride + j, stride, out + first * stride + j, -1);
        for (size_t i = fewer(after, n); i-- > first;) {
            double *row = out + i * stride;
            row[i] = 1;
            for (size_t k = i + 1; k < fewer(after, n); k++)
                add_padded(stride - first, -row_of(m, i)[k], out + k * stride + first, row + first);
            for (size_t j = first; j < stride; j++)
                row[j] *= pivots[i];
        }
    }
    product(m->n_all - n, stride, n, row_of(m, n), stride, 1, out, out + n * stride, 0);
    for (size_t i = n; i < m->n_all; i++)
        for (size_t j = 0; j < stride; j++)
            out[i * stride + j] *= -pivots[i];
}

#endif
