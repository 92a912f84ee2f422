/* The pass that gathers the covariance's sums. */
#include "tile.h"

/* Padded copies of the sandwich's inputs, room for a tile's rows, and the sums. */
typedef struct {
    double *centres, *root, *drift, *centred, *nu, *bread, *meat;
} workspace;

/* Columns j onwards of a table with a row for each knot, interpolated at row i of the tile. */
INLINE vec interpolate(const tile *t, size_t i, const double *table, size_t width, size_t j)
{
    const double *left = table + (size_t)t->cell[i] * width + j;
    return load(left) + t->share[i] * (load(left + width) - load(left));
}

/* gram += a' diag(weight) a on the upper triangle, for n padded rows of m columns each. */
INLINE void add_weighted_gram(size_t n, size_t m, size_t width, const double *a,
                              const double *weight, double *restrict scratch, double *gram)
{
    for (size_t i = 0; i < n; i++)
        for (size_t j = 0; j < width; j += LANES)
            store(scratch + i * width + j, weight[i] * load(a + i * width + j));
    add_gram(n, m, width, a, scratch, gram);
}

/* With a drift, trimmed rows are part of the smoother and so of the meat. `tau` is then the
 * rows' own, while the tile's is 1. */
INLINE void add_rows(const tile *t, size_t width, const rsim_sandwich *s, const double *tau,
                     workspace w)
{
    const size_t k = t->rows->n_index + t->rows->n_linear;
    size_t kept = 0, row[TILE];
    for (size_t i = 0; i < t->n; i++) {
        double *node = s->nodes + t->cell[i];
        const double square = t->prior[i] * t->tau[i] * t->score[i] * t->score[i];
        node[0] += (1 - t->share[i]) * square;
        node[1] += t->share[i] * square;
        row[kept] = i;
        kept += t->prior[i] * t->weight[i] > 0;
    }
    for (size_t r = 0; r < kept; r++) {
        const size_t i = row[r];
        for (size_t j = 0; j < width; j += LANES) {
            const vec own = jacobian(t, t->x + i * k, t->slope[i], t->lever[i], j);
            store(w.centred + r * width + j, own - interpolate(t, i, w.centres, width, j));
        }
    }
    transform(kept, k, w.centred, width, w.root, width, w.nu);

    double curvature[TILE], square[TILE];
    for (size_t r = 0; r < kept; r++) {
        const size_t i = row[r];
        /* Fitting shrinks a row's squared score by its leverage: give that share back. */
        const double leverage = lesser(tau[i] * t->weight[i] * length2(width, w.nu + r * width), 1);
        const double given_back = s->noise * t->weight[i] * leverage;
        curvature[r] = t->frequency[i] * tau[i] * t->hessian[i];
        square[r] = t->frequency[i] * (t->score[i] * t->score[i] + given_back);
    }
    add_weighted_gram(kept, s->rank, width, w.nu, curvature, w.centred, w.bread);
    for (size_t r = 0; r < kept && s->drift; r++)
        for (size_t j = 0; j < width; j += LANES) {
            const vec drift = interpolate(t, row[r], w.drift, width, j);
            store(w.nu + r * width + j, tau[row[r]] * load(w.nu + r * width + j) - drift);
        }
    for (size_t r = 0; r < kept && !s->drift; r++)
        square[r] *= tau[row[r]] * tau[row[r]];
    add_weighted_gram(kept, s->rank, width, w.nu, square, w.centred, w.meat);
}

rsim_status BUILT(sandwich)(const rsim_rows *rows, const rsim_loss *loss,
                            const rsim_predictor *predictor, const rsim_sandwich *s)
{
    const size_t k = rows->n_index + rows->n_linear, knots = predictor->n_knots;
    const size_t width = tile_width(rows);
    rsim_rows counted = *rows;
    counted.tau = s->drift ? NULL : rows->tau;
    tile t;
    double *next =
        open_tile(&t, &counted, predictor, 1, (2 * knots + k + 2 * TILE + 2 * width) * width);
    if (!next)
        return RSIM_NO_MEMORY;
    workspace w;
    w.centres = take(&next, knots * width);
    w.drift = take(&next, knots * width);
    w.root = take(&next, k * width);
    w.centred = take(&next, TILE * width);
    w.nu = take(&next, TILE * width);
    w.bread = take(&next, width * width);
    w.meat = next;
    copy_rows(knots, k, s->centres, k, w.centres, width);
    copy_rows(k, s->rank, s->root, s->rank, w.root, width);
    if (s->drift)
        copy_rows(knots, s->rank, s->drift, s->rank, w.drift, width);
    memset(s->nodes, 0, knots * sizeof(double));

    while (next_tile(&t)) {
        double tau[TILE];
        read_optional(&t, rows->tau, tau);
        fit_tile(&t, 0);
        score_tile(&t, loss);
        UNROLLED(width, add_rows(&t, width, s, tau, w))
    }
    copy_symmetric(s->rank, w.bread, width, s->bread);
    copy_symmetric(s->rank, w.meat, width, s->meat);
    free(t.memory);
    return RSIM_OK;
}
