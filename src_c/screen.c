/* Quick looks at the covariates: which rows are far out, and which directions look promising. */
#include <stdlib.h>

#include "build.h"
#include "simd.h"

/* The steps cover this many standard deviations each way; the end ones take in the tails. */
#define STEP_RANGE 2.4

rsim_status BUILT(distances)(size_t n, size_t q, const double *x, const double *centre,
                             size_t rank, const double *root, double *out)
{
    const size_t width = padded(rank);
    double *memory = calloc(TILE * (q + width) + q * width, sizeof(double)), *next = memory;
    if (!memory)
        return RSIM_NO_MEMORY;
    double *centred = take(&next, TILE * q), *white = take(&next, TILE * width);
    copy_rows(q, rank, root, rank, next, width);
    for (size_t first = 0; first < n; first += TILE) {
        const size_t count = fewer(TILE, n - first);
        for (size_t i = 0; i < count; i++)
            subtract(q, x + (first + i) * q, centre, centred + i * q);
        memset(white, 0, TILE * width * sizeof(double));
        add_product(count, width, q, centred, q, 1, next, white, 0);
        for (size_t i = 0; i < count; i++)
            out[first + i] = dot(width, white + i * width, white + i * width);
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
