/* The pass that gathers the covariance's sums. */
#include "tile.h"

/* row -= the table, interpolated at row i of the tile */
INLINE void subtract_at(const tile *t, size_t i, const double *table, size_t width, double *row)
{
    const double *left = table + (size_t)t->cell[i] * width;
    add_scaled(width, t->share[i] - 1, left, row);
    add_scaled(width, -t->share[i], left + width, row);
}

static double frequency_of(const tile *t, size_t i)
{
    return t->rows->frequency ? t->rows->frequency[t->first + i] : 1;
}

rsim_status BUILT(sandwich)(const rsim_rows *rows, const rsim_loss *loss,
                            const rsim_predictor *predictor, const rsim_sandwich *s)
{
    const size_t k = rows->n_index + rows->n_linear, knots = predictor->n_knots;
    const size_t wide = tile_width(rows), width = padded(s->rank);
    /* Only with a drift do trimmed rows count, as part of the smoother. */
    rsim_rows counted = *rows;
    counted.tau = s->drift ? NULL : rows->tau;
    tile t;
    double *next = open_tile(&t, &counted, predictor, 1,
                             knots * wide + (k + knots + 2 * TILE + 2 * width) * width);
    if (!next)
        return RSIM_NO_MEMORY;
    double *centres = take(&next, knots * wide), *root = take(&next, k * width);
    double *drift = take(&next, knots * width), *nu = take(&next, TILE * width);
    double *weighted = take(&next, TILE * width), *bread = take(&next, width * width);
    double *meat = next;
    copy_rows(knots, k, s->centres, k, centres, wide);
    copy_rows(k, s->rank, s->root, s->rank, root, width);
    if (s->drift)
        copy_rows(knots, s->rank, s->drift, s->rank, drift, width);
    memset(s->nodes, 0, 2 * knots * sizeof(double));

    while (next_tile(&t)) {
        fit_tile(&t, 0);
        score_tile(&t, loss);
        const double *tau = rows->tau ? rows->tau + t.first : NULL;
        for (size_t i = 0; i < t.n; i++) {
            double *row = t.x + i * wide, *node = s->nodes + 2 * t.cell[i];
            const double pull = t.prior[i] * t.score[i];
            const double square = pull * t.score[i] * (counted.tau ? tau[i] : 1);
            node[0] += (1 - t.share[i]) * square;
            node[1] += (1 - t.share[i]) * t.prior[i];
            node[2] += t.share[i] * square;
            node[3] += t.share[i] * t.prior[i];
            if (t.prior[i] * t.weight[i] > 0) {
                jacobian(&t, i, row);
                subtract_at(&t, i, centres, wide, row);
            } else {
                memset(row, 0, wide * sizeof(double));
            }
        }
        memset(nu, 0, TILE * width * sizeof(double));
        add_product(t.n, width, k, t.x, wide, 1, root, nu, 0);

        for (size_t i = 0; i < t.n; i++) {
            const double factor = frequency_of(&t, i) * (tau ? tau[i] : 1) * t.hessian[i];
            set_scaled(width, factor, nu + i * width, weighted + i * width);
        }
        add_product(s->rank, width, t.n, nu, 1, width, weighted, bread, 1);

        for (size_t i = 0; i < t.n; i++) {
            double *row = nu + i * width;
            const double trim = tau ? tau[i] : 1;
            /* Fitting shrinks a row's squared score by its leverage: give that share back. */
            const double leverage = lesser(trim * t.weight[i] * dot(width, row, row), 1);
            const double square = t.score[i] * t.score[i] + s->noise * t.weight[i] * leverage;
            set_scaled(width, trim, row, row);
            if (s->drift)
                subtract_at(&t, i, drift, width, row);
            set_scaled(width, frequency_of(&t, i) * square, row, weighted + i * width);
        }
        add_product(s->rank, width, t.n, nu, 1, width, weighted, meat, 1);
    }
    copy_symmetric(s->rank, bread, width, s->bread);
    copy_symmetric(s->rank, meat, width, s->meat);
    free(t.x);
    return RSIM_OK;
}
