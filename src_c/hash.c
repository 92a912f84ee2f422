/* Row hashes: they sample and match rows by content, whatever their order. */
#include <math.h>
#include <string.h>

#include "rsim.h"

#define GOLDEN UINT64_C(0x9e3779b97f4a7c15) /* 2^64 over the golden ratio, made odd */

static uint64_t bits_of(double x)
{
    uint64_t bits;
    x += 0.0; /* -0 becomes 0 */
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

/* Round numbers differ only in their top bits, which a product alone would not spread. */
static uint64_t stir(uint64_t bits)
{
    bits = (bits ^ bits >> 32) * GOLDEN;
    return bits ^ bits >> 29;
}

void rsim_hash_rows(size_t n, size_t q, const double *x, const double *y, uint64_t *out)
{
    for (size_t i = 0; i < n; i++) {
        uint64_t hash = stir(bits_of(y[i]) + GOLDEN);
        for (size_t j = 0; j < q; j++)
            hash += stir(bits_of(x[i * q + j]) + (j + 2) * GOLDEN);
        out[i] = stir(stir(hash));
    }
}

/* Adding 2^52 rounds to a whole number, and leaves it in the low bits. */
static uint64_t steps(double x, double middle, double per_unit)
{
    return bits_of(fabs(x - middle) * per_unit + 0x1p52);
}

void rsim_hash_steps(size_t n, size_t q, const double *x, const double *y, const double *middle,
                     const double *per_unit, uint64_t *out)
{
    for (size_t i = 0; i < n; i++) {
        uint64_t hash = stir(steps(y[i], middle[q], per_unit[q]) + GOLDEN);
        for (size_t j = 0; j < q; j++)
            hash += stir(steps(x[i * q + j], middle[j], per_unit[j]));
        out[i] = stir(stir(hash));
    }
}
