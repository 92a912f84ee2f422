/* The two passes that draw a sample by the rows' content, whatever their order. */
#include <math.h>

#include "build.h"
#include "simd.h"
#include "stir.h"

/* Rows laid end to end, so that even short ones fill whole vectors. */
#define ABREAST 16

/* `spoilt` stays 0 while the values are finite. */
INLINE void widen(size_t n, const double *restrict x, double *restrict low, double *restrict high,
                  double *restrict spoilt)
{
    for (size_t j = 0; j < n; j++) {
        low[j] = lesser(x[j], low[j]);
        high[j] = greater(x[j], high[j]);
        spoilt[j] += x[j] - x[j];
    }
}

rsim_status BUILT(ranges)(size_t n, size_t q, const double *x, double *out)
{
    const size_t width = ABREAST * q;
    void *memory;
    double *low = open_workspace(3 * width, &memory);
    if (!low)
        return RSIM_NO_MEMORY;
    double *high = low + width, *spoilt = high + width;
    for (size_t j = 0; j < width; j++)
        low[j] = INFINITY, high[j] = -INFINITY;
    for (size_t i = 0; i < n; i += ABREAST)
        widen(fewer(ABREAST, n - i) * q, x + i * q, low, high, spoilt);
    for (size_t j = q; j < width; j++) {
        low[j % q] = lesser(low[j], low[j % q]);
        high[j % q] = greater(high[j], high[j % q]);
        spoilt[j % q] += spoilt[j];
    }
    for (size_t j = 0; j < q; j++) {
        out[j] = low[j] + spoilt[j];
        out[q + j] = high[j] + spoilt[j];
    }
    free(memory);
    return RSIM_OK;
}

/* The number of whole steps from the middle. Adding 2^52 rounds away the fraction. */
INLINE double steps(double x, double middle, double per_unit)
{
    return (fabs(x - middle) * per_unit + 0x1p52) - 0x1p52;
}

rsim_status BUILT(hash_steps)(const rsim_rows *rows, const double *middle, const double *per_unit,
                              uint64_t *out)
{
    const size_t n = rows->n, q = rows->n_numbers, width = ABREAST * q;
    const double *x = rows->x, *y = rows->y;
    void *memory;
    double *middles = open_workspace(3 * width, &memory);
    if (!middles)
        return RSIM_NO_MEMORY;
    double *per_units = middles + width, *restrict cubes = per_units + width;
    copy_rows(ABREAST, q, middle, 0, middles, q);
    copy_rows(ABREAST, q, per_unit, 0, per_units, q);
    for (size_t first = 0; first < n; first += ABREAST) {
        const size_t count = fewer(ABREAST, n - first);
        /* Cubes of so few steps add up exactly, in any order, and seldom to the same total. */
        for (size_t j = 0; j < count * q; j++) {
            const double s = steps(x[first * q + j], middles[j], per_units[j]);
            cubes[j] = s * s * s;
        }
        for (size_t i = 0; i < count; i++) {
            const uint64_t of_y = bits_of(steps(y[first + i], middle[q], per_unit[q]));
            out[first + i] = stir(stir(stir(of_y + GOLDEN) + stir(bits_of(sum(q, cubes + i * q)))));
        }
    }
    for (size_t i = 0, k = rows->n_factors; i < (k ? n : 0); i++)
        out[i] = stir(stir(out[i] + hash_codes(k, rows->codes + i * k)));
    free(memory);
    return RSIM_OK;
}
