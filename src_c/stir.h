/* The mixing step of the row hashes. */
#ifndef RSIM_STIR_H
#define RSIM_STIR_H

#include <stdint.h>
#include <string.h>

#define GOLDEN UINT64_C(0x9e3779b97f4a7c15) /* 2^64 over the golden ratio, made odd */

static inline uint64_t bits_of(double x)
{
    uint64_t bits;
    x += 0.0; /* -0 becomes 0 */
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

/* Round numbers differ only in their top bits, which a product alone would not spread. */
static inline uint64_t stir(uint64_t bits)
{
    bits = (bits ^ bits >> 32) * GOLDEN;
    return bits ^ bits >> 29;
}

static inline uint64_t hash_codes(size_t n, const int32_t *codes)
{
    uint64_t hash = 0;
    for (size_t j = 0; j < n; j++)
        hash = stir(hash + GOLDEN + (uint64_t)codes[j]);
    return hash;
}

#endif
