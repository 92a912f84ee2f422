/* Vector arithmetic at the width of the instruction set being built.
 *
 * Element-wise loops are left to the compiler. Sums are written out in lanes, since it may not
 * reorder them.
 */
#ifndef RSIM_SIMD_H
#define RSIM_SIMD_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

/* RSIM_LANES lets any processor test the code for any width: 1, 2 or 4. */
#if defined(RSIM_LANES)
#define LANES RSIM_LANES
#elif !defined(__GNUC__) && !defined(__clang__)
#define LANES 1
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

#if LANES == 1
typedef double vec;
#define INLINE static inline
#else
typedef double vec __attribute__((vector_size(8 * LANES)));
#define INLINE static inline __attribute__((always_inline))
#endif

/* Rows handled together: enough to amortise loop set-up, few enough to stay in the L1 cache. */
#define TILE 64
/* Doubles in a cache line. */
#define LINE 8

/* A NaN in the first argument gives the second, so clamping also removes NaN. */
INLINE double lesser(double a, double b) { return a < b ? a : b; }
INLINE double greater(double a, double b) { return a > b ? a : b; }
INLINE double clamp(double x, double low, double high) { return lesser(greater(x, low), high); }
INLINE size_t fewer(size_t a, size_t b) { return a < b ? a : b; }

/* The next width that `product` accepts: whole fours, and so whole vectors. */
INLINE size_t padded(size_t n) { return (n + 3) / 4 * 4; }

INLINE vec load(const double *from)
{
    vec v;
    memcpy(&v, from, sizeof v);
    return v;
}

INLINE void store(double *to, vec v) { memcpy(to, &v, sizeof v); }

INLINE vec clamp_lanes(vec x, vec low, vec high)
{
#if LANES == 1
    return clamp(x, low, high);
#elif LANES == 4 && defined(__AVX2__)
    return _mm256_min_pd(_mm256_max_pd(x, low), high);
#else
    for (int k = 0; k < LANES; k++)
        x[k] = clamp(x[k], low[k], high[k]);
    return x;
#endif
}

INLINE double add_lanes(vec v)
{
#if LANES == 1
    return v;
#elif LANES == 2
    return v[0] + v[1];
#else
    return (v[0] + v[2]) + (v[1] + v[3]);
#endif
}

/* The same for lanes in memory. A loop of these vectorises across the sums. */
INLINE double add_parts(const double *v)
{
    return LANES == 1 ? v[0] : LANES == 2 ? v[0] + v[1] : (v[0] + v[2]) + (v[1] + v[3]);
}

INLINE double dot(size_t n, const double *a, const double *b)
{
    vec lanes = {0};
    const size_t whole = n - n % LANES;
    for (size_t i = 0; i < whole; i += LANES)
        lanes += load(a + i) * load(b + i);
    double total = add_lanes(lanes);
    for (size_t i = 0; i < n % LANES; i++)
        total += a[whole + i] * b[whole + i];
    return total;
}

INLINE double sum(size_t n, const double *a)
{
    vec lanes = {0};
    const size_t whole = n - n % LANES;
    for (size_t i = 0; i < whole; i += LANES)
        lanes += load(a + i);
    double total = add_lanes(lanes);
    for (size_t i = 0; i < n % LANES; i++)
        total += a[whole + i];
    return total;
}

/* out += factor * row */
INLINE void add_multiple(size_t n, double factor, const double *restrict row, double *restrict out)
{
    for (size_t j = 0; j < n; j++)
        out[j] += factor * row[j];
}

/* The same for a padded row, without the tests that a loop of unknown length needs. */
INLINE void add_padded(size_t width, double factor, const double *row, double *out)
{
    for (size_t j = 0; j < width; j += LANES)
        store(out + j, load(out + j) + factor * load(row + j));
}

/* The same for `height` factors, and as many rows of `out` that lie `stride` apart. */
INLINE void add_outer(size_t height, const double *restrict factors, size_t width,
                      const double *restrict row, double *restrict out, size_t stride)
{
    for (size_t j = 0; j < width; j += LANES) {
        const vec across = load(row + j);
        for (size_t i = 0; i < height; i++)
            store(out + i * stride + j, load(out + i * stride + j) + factors[i] * across);
    }
}

/* Runs `statement` with the padded `width` a constant if it is small, so that the short loops
 * along a row unroll into straight code. */
#define UNROLLED(width, statement)                                                                 \
    switch (width) {                                                                               \
    case 4: { const size_t width = 4; statement; break; }                                          \
    case 8: { const size_t width = 8; statement; break; }                                          \
    case 12: { const size_t width = 12; statement; break; }                                        \
    case 16: { const size_t width = 16; statement; break; }                                        \
    default: statement;                                                                            \
    }

/* The squared length of a padded row. */
INLINE double length2(size_t width, const double *a)
{
    vec lanes = {0};
    for (size_t j = 0; j < width; j += LANES)
        lanes += load(a + j) * load(a + j);
    return add_lanes(lanes);
}

/* Four rows by `span` vectors of the product below, held in registers. It is added to c
 * times `sign`, or stored there if that is 0. */
INLINE void product_panel(size_t span, size_t depth, const double *a, size_t a_row, size_t a_step,
                          const double *b, size_t width, double *c, int sign)
{
    vec panel[4][4] = {0};
    for (size_t k = 0; k < depth; k++)
        for (size_t i = 0; i < 4; i++)
            for (size_t j = 0; j < span; j++)
                panel[i][j] += a[i * a_row + k * a_step] * load(b + k * width + j * LANES);
    for (size_t i = 0; i < 4; i++)
        for (size_t j = 0; j < span; j++) {
            double *to = c + i * width + j * LANES;
            store(to, sign ? load(to) + (double)sign * panel[i][j] : panel[i][j]);
        }
}

/* The product of a, height by depth, and b, depth by width. Entry (i, k) of a is
 * a[i * a_row + k * a_step]. Rows go in fours, so a and c need room for the last four; width is
 * padded. With `upper`, its upper triangle is added to c; otherwise all of it is stored there. */
INLINE void product(size_t height, size_t width, size_t depth, const double *a, size_t a_row,
                    size_t a_step, const double *b, double *c, int upper)
{
    for (size_t i = 0; i < height; i += 4) {
        const double *rows = a + i * a_row;
        size_t j = upper ? i / LANES * LANES : 0;
        for (; j + 3 * LANES <= width; j += 3 * LANES)
            product_panel(3, depth, rows, a_row, a_step, b + j, width, c + i * width + j, upper);
        if (j + 2 * LANES == width)
            product_panel(2, depth, rows, a_row, a_step, b + j, width, c + i * width + j, upper);
        else if (j < width)
            product_panel(1, depth, rows, a_row, a_step, b + j, width, c + i * width + j, upper);
    }
}

/* gram += a'b on the upper triangle, for n padded rows of m columns each. */
INLINE void add_gram(size_t n, size_t m, size_t width, const double *a, const double *b,
                     double *gram)
{
    product(m, width, n, a, 1, width, b, gram, 1);
}

/* out = a b, for n rows of k columns that lie `stride` apart, and a padded b of k rows. */
INLINE void transform(size_t n, size_t k, const double *a, size_t stride, const double *b,
                      size_t width, double *out)
{
    product(n, width, k, a, stride, 1, b, out, 0);
}

/* Rows first to first + count of an n by k matrix, such that reading `width` doubles from the
 * start of any is safe. Near the end, that takes a copy into `spare`, TILE * k + width long. */
INLINE const double *readable_rows(const double *x, size_t n, size_t k, size_t first, size_t count,
                                   size_t width, double *spare)
{
    if ((first + count - 1) * k + width <= n * k)
        return x + first * k;
    return k == 0 ? spare : memcpy(spare, x + first * k, count * k * sizeof(double));
}

/* Copy the first `columns` of each row between matrices of different widths. */
static inline void copy_rows(size_t n, size_t columns, const double *from, size_t from_width,
                             double *to, size_t to_width)
{
    for (size_t i = 0; i < n; i++)
        memcpy(to + i * to_width, from + i * from_width, columns * sizeof(double));
}

/* The first cache line to begin at or after `memory`. From there, no vector straddles two. */
INLINE double *on_cache_line(double *memory)
{
    return memory + (0 - (uintptr_t)memory / sizeof(double)) % LINE;
}

/* Aligned and zeroed room for n doubles, to be released by free(*memory); or NULL. */
static inline double *open_workspace(size_t n, void **memory)
{
    *memory = calloc(n + LINE, sizeof(double));
    return *memory ? on_cache_line(*memory) : NULL;
}

/* The next n doubles of a workspace. A padded n leaves the rest aligned. */
INLINE double *take(double **workspace, size_t n)
{
    double *start = *workspace;
    *workspace += n;
    return start;
}

/* The cell between the knots that each value is in, or nearest to. The binary searches go side by
 * side, so that none waits for its own last step. */
INLINE void search_cells(size_t n_knots, const double *knots, size_t n, const double *values,
                         size_t *restrict cell)
{
    memset(cell, 0, n * sizeof *cell);
    for (size_t span = n_knots - 1; span > 1; span -= span / 2)
        for (size_t i = 0; i < n; i++)
            cell[i] += knots[cell[i] + span / 2] <= values[i] ? span / 2 : 0;
}

#endif
