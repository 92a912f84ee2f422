/* The hash that matches rows by their exact content. */
#include "rsim.h"
#include "stir.h"

void rsim_hash_rows(size_t n, size_t q, const double *x, const double *y, uint64_t *out)
{
    for (size_t i = 0; i < n; i++) {
        uint64_t hash = stir(bits_of(y[i]) + GOLDEN);
        for (size_t j = 0; j < q; j++)
            hash += stir(bits_of(x[i * q + j]) + (j + 2) * GOLDEN);
        out[i] = stir(stir(hash));
    }
}
