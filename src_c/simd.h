/* Vector arithmetic at the width of the instruction set being built.
 *
 * Element-wise loops are left to the compiler. Sums are written out in lanes, since it may not
 * reorder them.
 */
#ifndef RSIM_SIMD_H
#define RSIM_SIMD_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if !defined(__GNUC__) && !defined(__clang__)
#define LANES 1
#elif defined(__AVX512F__)
#define LANES 8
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

/* A NaN in the first argument gives the second, so clamping also removes NaN. */
INLINE double lesser(double a, double b) { return a < b ? a : b; }
INLINE double greater(double a, double b) { return a > b ? a : b; }
INLINE double clamp(double x, double low, double high) { return lesser(greater(x, low), high); }
INLINE size_t fewer(size_t a, size_t b) { return a < b ? a : b; }

/* The next size that add_product accepts. */
INLINE size_t padded(size_t n)
{
    const size_t unit = LANES > 4 ? LANES : 4;
    return (n + unit - 1) / unit * unit;
}

INLINE vec load(const double *from)
{
    vec v;
    memcpy(&v, from, sizeof v);
    return v;
}

INLINE void store(double *to, vec v) { memcpy(to, &v, sizeof v); }

INLINE double add_lanes(vec v)
{
    double lane[LANES];
    store(lane, v);
    for (size_t half = LANES / 2; half > 0; half /= 2)
        for (size_t j = 0; j < half; j++)
            lane[j] += lane[j + half];
    return lane[0];
}

INLINE double dot(size_t n, const double *a, const double *b)
{
    vec lanes = {0};
    size_t i = 0;
    for (; i + LANES <= n; i += LANES)
        lanes += load(a + i) * load(b + i);
    double total = add_lanes(lanes);
    for (; i < n; i++)
        total += a[i] * b[i];
    return total;
}

INLINE double sum(size_t n, const double *a)
{
    vec lanes = {0};
    size_t i = 0;
    for (; i + LANES <= n; i += LANES)
        lanes += load(a + i);
    double total = add_lanes(lanes);
    for (; i < n; i++)
        total += a[i];
    return total;
}

/* out = a - b, where only `out` is padded. */
INLINE void subtract(size_t n, const double *a, const double *b, double *out)
{
    size_t j = 0;
    for (; j + LANES <= n; j += LANES)
        store(out + j, load(a + j) - load(b + j));
    for (; j < n; j++)
        out[j] = a[j] - b[j];
}

/* out = factor * a, and out += factor * a, on padded rows. */
INLINE void set_scaled(size_t n, double factor, const double *a, double *out)
{
    for (size_t j = 0; j < n; j += LANES)
        store(out + j, factor * load(a + j));
}

INLINE void add_scaled(size_t n, double factor, const double *a, double *out)
{
    for (size_t j = 0; j < n; j += LANES)
        store(out + j, load(out + j) + factor * load(a + j));
}

/* Four rows by `span` vectors of the product below, held in registers. */
INLINE void add_panel(int span, size_t depth, const double *a, size_t a_row, size_t a_step,
                      const double *b, size_t width, double *c)
{
    vec panel[4][3];
    for (size_t i = 0; i < 4; i++)
        for (int j = 0; j < span; j++)
            panel[i][j] = load(c + i * width + j * LANES);
    for (size_t k = 0; k < depth; k++)
        for (size_t i = 0; i < 4; i++)
            for (int j = 0; j < span; j++)
                panel[i][j] += a[i * a_row + k * a_step] * load(b + k * width + j * LANES);
    for (size_t i = 0; i < 4; i++)
        for (int j = 0; j < span; j++)
            store(c + i * width + j * LANES, panel[i][j]);
}

/* c += a b, where c is height by width and b is depth by width. Entry (i, k) of a is
 * a[i * a_row + k * a_step]. Rows go in fours, so a and c need room for the last four; width is
 * padded. With `upper`, entries below the diagonal may be skipped. */
static inline void add_product(size_t height, size_t width, size_t depth, const double *a,
                               size_t a_row, size_t a_step, const double *b, double *c, int upper)
{
    for (size_t i = 0; i < height; i += 4) {
        const double *rows = a + i * a_row;
        size_t j = upper ? i / LANES * LANES : 0;
        for (; j + 3 * LANES <= width; j += 3 * LANES)
            add_panel(3, depth, rows, a_row, a_step, b + j, width, c + i * width + j);
        if (j + 2 * LANES == width)
            add_panel(2, depth, rows, a_row, a_step, b + j, width, c + i * width + j);
        else if (j < width)
            add_panel(1, depth, rows, a_row, a_step, b + j, width, c + i * width + j);
    }
}

/* Copy the first `columns` of each row between matrices of different widths. */
static inline void copy_rows(size_t n, size_t columns, const double *from, size_t from_width,
                             double *to, size_t to_width)
{
    for (size_t i = 0; i < n; i++)
        memcpy(to + i * to_width, from + i * from_width, columns * sizeof(double));
}

/* The symmetric m by m matrix whose upper triangle stands in a padded one. */
static inline void copy_symmetric(size_t m, const double *from, size_t width, double *to)
{
    for (size_t i = 0; i < m; i++)
        for (size_t j = i; j < m; j++)
            to[i * m + j] = to[j * m + i] = from[i * width + j];
}

/* The next n doubles of a workspace. */
INLINE double *take(double **workspace, size_t n)
{
    double *start = *workspace;
    *workspace += n;
    return start;
}

#endif
