/* The hash that matches rows by their exact content. */
#include "rsim.h"
#include "stir.h"

void rsim_hash_rows(const rsim_rows *rows, uint64_t *out)
{
    const size_t q = rows->n_numbers, f = rows->n_factors;
    const double *x = rows->x;
    for (size_t i = 0; i < rows->n; i++) {
        uint64_t hash = stir(bits_of(rows->y[i]) + GOLDEN) + hash_codes(f, rows->codes + i * f);
        for (size_t j = 0; j < q; j++)
            hash += stir(bits_of(x[i * q + j]) + (j + 2) * GOLDEN);
        out[i] = stir(stir(hash));
    }
}
