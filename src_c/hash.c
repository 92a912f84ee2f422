/* Row hashes: they sample and match rows by content, whatever their order. */
#include <string.h>

#include "rsim.h"

#define GOLDEN UINT64_C(0x9e3779b97f4a7c15) /* 2^64 over the golden ratio, made odd */
#define EXPONENT UINT64_C(0x7ff0000000000000)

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

int rsim_hash_rows(size_t n, size_t q, const double *x, const double *y, int ordered,
                   uint64_t *out)
{
    const uint64_t salt_step = ordered ? GOLDEN : 0;
    uint64_t carries = 0; /* the top bit is set by an exponent of all ones */
    for (size_t i = 0; i < n; i++) {
        uint64_t hash = stir(stir(bits_of(y[i]) + GOLDEN)), salt = 0;
        for (size_t j = 0; j < q; j++) {
            const uint64_t bits = bits_of(x[i * q + j]);
            carries |= (bits & EXPONENT) + (UINT64_C(1) << 52);
            hash += stir(bits + (salt += salt_step));
        }
        out[i] = stir(stir(hash));
    }
    return !(carries >> 63);
}
