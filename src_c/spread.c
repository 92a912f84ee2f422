/* Where the covariates lie, and how widely they are spread. */
#include "arrow.h"
#include "build.h"

void BUILT(moments)(size_t n, size_t q, const double *x, const double *weight, double *out)
{
    double *restrict mean = out, *restrict variance = out + q;
    size_t heaviest = 0;
    for (size_t i = 0; i < n; i++)
        heaviest = weight[i] > weight[heaviest] ? i : heaviest;
    /* From that row, a constant column is exactly 0, and a timestamp keeps its digits. */
    const double *origin = x + heaviest * q, per_weight = 1 / sum(n, weight);
    memset(out, 0, 2 * q * sizeof(double));
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j < (weight[i] > 0 ? q : 0); j++) {
            const double away = x[i * q + j] - origin[j];
            mean[j] += weight[i] * per_weight * away;
            variance[j] += weight[i] * per_weight * away * away;
        }
    for (size_t j = 0; j < q; j++) {
        variance[j] = lesser(fabs(variance[j] - mean[j] * mean[j]), INFINITY);
        mean[j] += origin[j];
    }
}

rsim_status BUILT(concentrate)(size_t n, size_t q, const double *x, double limit, double slack,
                               double *distance, double *centre, double *root)
{
    const size_t width = padded(q);
    void *memory;
    double *next = open_workspace((TILE + 2 * (q + 4) + 1) * width, &memory);
    if (!next)
        return RSIM_NO_MEMORY;
    double *centred = take(&next, TILE * width), *pivots = take(&next, width);
    const arrow covariance = {q, q, width, NULL, take(&next, (q + 4) * width)};

    double count = 0, trace = 0;
    memset(centre, 0, q * sizeof(double));
    for (size_t i = 0; i < n; i++)
        count += distance[i] <= limit;
    for (size_t i = 0; i < n; i++)
        add_multiple(q, distance[i] <= limit ? 1 / count : 0, x + i * q, centre);
    for (size_t first = 0; first < n; first += TILE) {
        const size_t size = fewer(TILE, n - first);
        for (size_t i = 0; i < size; i++) {
            const double factor = distance[first + i] <= limit ? 1 / sqrt(count) : 0;
            for (size_t j = 0; j < q; j++)
                centred[i * width + j] = factor * (x[(first + i) * q + j] - centre[j]);
        }
        add_gram(size, q, width, centred, centred, covariance.front);
    }
    for (size_t j = 0; j < q; j++)
        trace += *diagonal_of(&covariance, j);
    for (size_t j = 0; j < q; j++) /* the second part outweighs the factor's rounding */
        *diagonal_of(&covariance, j) += slack + 1e-9 * (1 + trace);
    factorise(&covariance, pivots);
    invert(&covariance, pivots, next);
    copy_rows(q, q, next, width, root, q);
    free(memory);
    return BUILT(distances)(n, q, x, centre, q, root, distance);
}
