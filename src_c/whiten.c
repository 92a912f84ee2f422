/* The inverse of a Cholesky factor that passes over dependent columns. */
#include <math.h>

#include "build.h"
#include "simd.h"

/* A column with less than this share of its variance unexplained is a combination of others. */
#define COLLINEAR 1e-11

rsim_status BUILT(whiten)(size_t q, const double *covariance, double *root)
{
    void *memory;
    double *next = open_workspace((2 * q + 1) * q, &memory);
    if (!next)
        return RSIM_NO_MEMORY;
    /* Both are lower triangular, for the correlations. A dependent column leaves zeros. */
    double *factor = take(&next, q * q), *inverse = take(&next, q * q), *per_unit = next;
    for (size_t i = 0; i < q; i++) {
        if (!(covariance[i * q + i] > 0))
            continue;
        per_unit[i] = 1 / sqrt(covariance[i * q + i]);
        double *row = factor + i * q, *undo = inverse + i * q;
        for (size_t j = 0; j < i; j++) {
            const double correlation = covariance[i * q + j] * per_unit[i] * per_unit[j];
            row[j] = (correlation - dot(j, row, factor + j * q)) * inverse[j * q + j];
        }
        const double unexplained = 1 - dot(i, row, row);
        if (!(unexplained > COLLINEAR))
            continue;
        undo[i] = 1 / sqrt(unexplained);
        for (size_t j = 0; j < i; j++)
            add_multiple(j + 1, -row[j] * undo[i], inverse + j * q, undo);
    }
    for (size_t i = 0; i < q; i++)
        for (size_t j = 0; j < q; j++)
            root[i * q + j] = inverse[j * q + i] * per_unit[i];
    free(memory);
    return RSIM_OK;
}
