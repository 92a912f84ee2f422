/* The Gauss-Newton step from a sweep's sums. Its cost does not depend on the rows. */
#include <math.h>

#include "build.h"
#include "simd.h"

/* Keeps the step defined along a feature whose rows are all rejected or absent. */
#define RIDGE 1e-11

/* The basis's root, less the direction itself, as k padded rows.
 *
 * Stretching the index is like changing the bandwidth, and meets a faint force that must be left
 * out. It is taken out along what the weighted rows see of the direction, so that none of it lands
 * on a feature whose rows are all rejected, and sets that adrift. */
static void find_plane(const rsim_point *at, const double *gram, size_t width, double *coef,
                       double *seen, double *plane)
{
    const size_t k = at->n_features, p = at->n_parameters, r = at->n_directions;
    for (size_t i = 0; i < k; i++)
        coef[i] = dot(r, at->root + i * p, at->parameters);
    for (size_t i = 0; i < k; i++)
        add_multiple(r, dot(k, gram + i * (k + 2), coef), at->root + i * p, seen);
    const double length = dot(r, seen, at->parameters);
    for (size_t j = 0; j < r; j++)
        seen[j] = length > 1e-280 ? seen[j] / length : at->parameters[j];
    copy_rows(k, p, at->root, p, plane, width);
    for (size_t i = 0; i < k; i++)
        add_multiple(r, -coef[i], seen, plane + i * width);
}

/* The sum of weight (J - centres)(J - centres)', and that of (J - centres) times the working
 * residual that the link's own change leaves. `rows` is room for three padded rows per knot. */
static void centre_sums(const rsim_point *at, const rsim_sums *sums, const double *change,
                        size_t width, double *rows, double *gram, double *score)
{
    const size_t k = at->n_features, knots = at->n_knots;
    double *binned = take(&rows, knots * width), *rest = take(&rows, knots * width), *minus = rows;
    copy_rows(k, k, sums->gram, k + 2, gram, width);
    add_multiple(k, at->gain, sums->gram + (k + 1) * (k + 2), score);
    for (size_t i = 0; i < knots; i++) {
        const double *node = sums->nodes + i * (k + 2), *centre = at->centres + i * k;
        for (size_t j = 0; j < k; j++) {
            binned[i * width + j] = node[j];
            rest[i * width + j] = node[j] - node[k] * centre[j];
            minus[i * width + j] = -centre[j];
            score[j] -= at->gain * node[k + 1] * centre[j] + change[i] * rest[i * width + j];
        }
    }
    add_gram(knots, k, width, binned, minus, gram);
    add_gram(knots, k, width, minus, rest, gram);
    for (size_t i = 0; i < k; i++)
        for (size_t j = 0; j < i; j++)
            gram[i * width + j] = gram[j * width + i];
}

/* The plane leaves the Hessian singular along the direction: give it a typical curvature there. */
static void make_invertible(const rsim_point *at, const rsim_sums *sums, size_t width,
                            double *hessian)
{
    const size_t k = at->n_features, r = at->n_directions;
    const double total = sums->gram[k * (k + 2) + k], count = sums->totals[RSIM_TOTAL_COUNT];
    const double weight = total > 0 ? total : 1;
    const double steepness =
        weight * sums->totals[RSIM_TOTAL_SLOPE2] / (count > 0 ? count : 1) + 1e-9 * at->noise;
    for (size_t i = 0; i < r; i++)
        add_multiple(r, steepness * at->parameters[i], at->parameters, hessian + i * width);
    for (size_t i = 0; i < at->n_parameters; i++)
        hessian[i * width + i] += RIDGE * (i < r ? steepness : weight);
}

INLINE void swap(double *a, double *b)
{
    const double held = *a;
    *a = *b;
    *b = held;
}

/* Overwrites b with the x of a x = b, and destroys a. Rounding can leave a Hessian indefinite, so
 * this is elimination with pivoting rather than Cholesky's method. */
static void solve(size_t n, size_t width, double *a, double *b)
{
    for (size_t c = 0; c < n; c++) {
        size_t pivot = c;
        for (size_t i = c + 1; i < n; i++)
            pivot = fabs(a[i * width + c]) > fabs(a[pivot * width + c]) ? i : pivot;
        for (size_t j = c; j < n && pivot != c; j++)
            swap(a + c * width + j, a + pivot * width + j);
        swap(b + c, b + pivot);
        const double *row = a + c * width;
        for (size_t i = c + 1; i < n && row[c] != 0; i++) {
            const double factor = -a[i * width + c] / row[c];
            add_multiple(n - c, factor, row + c, a + i * width + c);
            b[i] += factor * b[c];
        }
    }
    for (size_t c = n; c-- > 0;) {
        const double *row = a + c * width;
        b[c] = row[c] != 0 ? (b[c] - dot(n - c - 1, row + c + 1, b + c + 1)) / row[c] : 0;
    }
}

rsim_status BUILT(step)(const rsim_point *at, const rsim_sums *sums, int turn, rsim_step *out)
{
    const size_t k = at->n_features, p = at->n_parameters, knots = at->n_knots, width = padded(k);
    void *memory;
    double *next = open_workspace((4 + 3 * width + 3 * knots) * width, &memory);
    if (!next)
        return RSIM_NO_MEMORY;
    double *coef = take(&next, width), *seen = take(&next, width);
    double *pull = take(&next, width), *score = take(&next, width);
    double *plane = take(&next, width * width), *hessian = take(&next, width * width);
    double *half = take(&next, width * width);

    out->size = 0;
    for (size_t i = 0; i < knots; i++)
        out->size += sums->nodes[i * (k + 2) + k] * out->values[i] * out->values[i];
    find_plane(at, sums->gram, width, coef, seen, plane);
    centre_sums(at, sums, out->values, width, next, hessian, pull);
    transform(k, k, hessian, width, plane, width, half);
    product(p, width, k, plane, 1, width, half, hessian, 0);
    make_invertible(at, sums, width, hessian);
    copy_rows(k, p, plane, width, out->plane, p);
    copy_rows(p, p, hessian, width, out->hessian, p);

    memset(out->parameters, 0, p * sizeof(double));
    if (turn) {
        for (size_t i = 0; i < k; i++)
            add_multiple(p, pull[i], plane + i * width, score);
        memcpy(out->parameters, score, p * sizeof(double));
        solve(p, width, hessian, out->parameters);
        out->size += dot(p, out->parameters, score);
        for (size_t i = 0; i < k; i++)
            coef[i] = dot(p, at->root + i * p, out->parameters);
        for (size_t i = 0; i < knots; i++)
            out->values[i] -= dot(k, at->centres + i * k, coef);
    }
    free(memory);
    return RSIM_OK;
}
