/* Quick looks at the covariates: which rows are far out, and which directions look promising. */
#include <math.h>

#include "build.h"
#include "simd.h"

/* The steps cover this many standard deviations each way; the end ones take in the tails. */
#define STEP_RANGE 2.4

INLINE void measure_rows(size_t n, size_t q, size_t width, const double *x, const double *centre,
                         const double *root, double *restrict centred, double *restrict white,
                         double *restrict out)
{
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j < width; j += LANES)
            store(centred + i * width + j, load(x + i * q + j) - load(centre + j));
    transform(n, q, centred, width, root, width, white);
    for (size_t i = 0; i < n; i++) /* an overflow can leave NaN, which counts as far out */
        out[i] = lesser(length2(width, white + i * width), INFINITY);
}

rsim_status BUILT(distances)(size_t n, size_t q, const double *x, const double *centre,
                             size_t rank, const double *root, double *out)
{
    const size_t width = padded(q);
    void *memory;
    double *next = open_workspace((3 * TILE + q + 2) * width, &memory);
    if (!next)
        return RSIM_NO_MEMORY;
    double *spare = take(&next, (TILE + 1) * width), *centred = take(&next, TILE * width);
    double *white = take(&next, TILE * width), *middle = take(&next, width);
    memcpy(middle, centre, q * sizeof(double));
    copy_rows(q, rank, root, rank, next, width);
    for (size_t first = 0; first < n; first += TILE) {
        const size_t count = fewer(TILE, n - first);
        const double *rows = readable_rows(x, n, q, first, count, width, spare);
        UNROLLED(width,
                 measure_rows(count, q, width, rows, middle, next, centred, white, out + first))
    }
    free(memory);
    return RSIM_OK;
}

void BUILT(explained)(size_t m, size_t n, const double *indices, const double *scores,
                      const double *weight, size_t n_bins, double *out)
{
    const double bins = (double)n_bins;
    for (size_t k = 0; k < m; k++) {
        /* Two sets of sums, so that neighbours in one bin do not wait for each other. */
        double total[2][RSIM_MAX_BINS][2] = {0};
        for (size_t first = 0; first < n; first += TILE) {
            const size_t count = fewer(TILE, n - first);
            const double *u = indices + k * n + first;
            int bin[TILE];
            for (size_t i = 0; i < count; i++)
                bin[i] = (int)clamp((u[i] + STEP_RANGE) * (bins / (2 * STEP_RANGE)), 0, bins - 1);
            for (size_t i = 0; i < count; i++) {
                total[i & 1][bin[i]][0] += weight[first + i];
                total[i & 1][bin[i]][1] += weight[first + i] * scores[first + i];
            }
        }
        out[k] = 0;
        for (size_t b = 0; b < n_bins; b++) {
            const double mass = total[0][b][0] + total[1][b][0];
            const double score = total[0][b][1] + total[1][b][1];
            out[k] += mass > 0 ? score * score / mass : 0;
        }
    }
}
