/* The passes that give a result for each row. */
#include "tile.h"

rsim_status BUILT(place)(const rsim_rows *rows, const rsim_design *design, const double *coef,
                         double *index, double *a)
{
    tile t;
    if (!open_tile(&t, rows, design, coef, 0, 0))
        return RSIM_NO_MEMORY;
    while (next_tile(&t)) {
        memcpy(index + t.first, t.index, t.n * sizeof(double));
        memcpy(a + t.first, t.a, t.n * sizeof(double));
    }
    free(t.memory);
    return RSIM_OK;
}

rsim_status BUILT(jacobian)(const rsim_rows *rows, const rsim_design *design, const double *coef,
                            double *entries, int32_t *columns)
{
    tile t;
    if (!open_tile(&t, rows, design, coef, 1, 0))
        return RSIM_NO_MEMORY;
    while (next_tile(&t)) {
        chain_blocks(&t);
        for (size_t i = 0; i < t.n; i++) {
            for (size_t j = 0; j <= rows->n_numbers; j++) {
                *entries++ = t.z[i * t.width + j] * (t.slope[i] * t.in_index[j] + t.beside[j]);
                *columns++ = (int32_t)(t.shape.n_link + j);
            }
            for (const sparse_block *s = t.blocks; s < t.blocks + t.n_blocks; s++)
                for (size_t r = 0; r < s->count; r++) {
                    *entries++ = s->entries[i * s->count + r];
                    *columns++ = (int32_t)coefficient_at(&t, s->first + (size_t)s->place[i] + r);
                }
        }
    }
    free(t.memory);
    return RSIM_OK;
}
