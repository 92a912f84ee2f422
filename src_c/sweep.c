/* Passes over the rows at a given direction and link. */
#include "tile.h"

rsim_status BUILT(residuals)(const rsim_rows *rows, const rsim_predictor *predictor,
                             double *index, double *residual)
{
    rsim_rows all = *rows;
    all.frequency = all.tau = NULL;
    tile t;
    if (!open_tile(&t, &all, predictor, 1, 0))
        return RSIM_NO_MEMORY;
    while (next_tile(&t)) {
        fit_tile(&t, 0);
        memcpy(index + t.first, t.index, t.n * sizeof(double));
        memcpy(residual + t.first, t.residual, t.n * sizeof(double));
    }
    free(t.memory);
    return RSIM_OK;
}

rsim_status BUILT(losses)(const rsim_rows *rows, const rsim_loss *loss,
                          const rsim_predictor *predictor, size_t n_curves, double *out)
{
    tile t;
    if (!open_tile(&t, rows, predictor, n_curves, 0))
        return RSIM_NO_MEMORY;
    memset(out, 0, n_curves * sizeof(double));
    while (next_tile(&t))
        for (size_t k = 0; k < n_curves; k++) {
            fit_tile(&t, k);
            score_tile(&t, loss);
            out[k] += dot(t.n, t.prior, t.loss);
        }
    free(t.memory);
    return RSIM_OK;
}

static void add_totals(const tile *t, double cutoff, double *totals)
{
    const double c2 = cutoff * cutoff, inverse = 1 / c2;
    double inlier[TILE], capped[TILE], score[TILE], slope[TILE];
    for (size_t i = 0; i < t->n; i++) {
        const double x = lesser(t->deviance[i] * inverse, 1);
        inlier[i] = t->prior[i] * (1 - x) * (1 - x);
        capped[i] = lesser(t->deviance[i], c2);
        score[i] = t->prior[i] * t->score[i];
        slope[i] = t->prior[i] * t->slope[i];
    }
    totals[RSIM_TOTAL_COUNT] += sum(t->n, t->prior);
    totals[RSIM_TOTAL_LOSS] += dot(t->n, t->prior, t->loss);
    totals[RSIM_TOTAL_HESSIAN] += dot(t->n, t->prior, t->hessian);
    totals[RSIM_TOTAL_SCORE2] += dot(t->n, score, t->score);
    totals[RSIM_TOTAL_INLIERS] += sum(t->n, inlier);
    totals[RSIM_TOTAL_DEVIANCE] += dot(t->n, inlier, capped);
    totals[RSIM_TOTAL_SLOPE2] += dot(t->n, slope, t->slope);
}

/* `marks` is two padded rows, with a 1 in the place of each of the two extra columns. */
INLINE void add_rows(const tile *t, size_t width, const double *marks, double *restrict scaled,
                     double *restrict gram, double *restrict nodes)
{
    const size_t k = t->rows->n_index + t->rows->n_linear;
    double root[TILE], working[TILE];
    for (size_t i = 0; i < t->n; i++) {
        root[i] = sqrt(t->prior[i] * t->weight[i]);
        working[i] = t->score[i] / greater(t->weight[i], 1e-300);
    }
    /* Rejected rows are skipped, which saves their work and keeps wild ones out of the sums. */
    size_t kept = 0, row[TILE];
    for (size_t i = 0; i < t->n; i++) {
        row[kept] = i;
        kept += root[i] > 0;
    }
    for (size_t r = 0; r < kept; r++) {
        const size_t i = row[r];
        const double *x = t->x + i * k, slope = t->slope[i], lever = t->lever[i];
        const double factor = root[i], last = working[i];
        const double to_right = factor * t->share[i], to_left = factor - to_right;
        double *left = nodes + (size_t)t->cell[i] * width, *right = left + width;
        for (size_t j = 0; j < width; j += LANES) {
            const vec extra = load(marks + j) + last * load(marks + width + j);
            const vec a = factor * (jacobian(t, x, slope, lever, j) + extra);
            store(scaled + r * width + j, a);
            store(left + j, load(left + j) + to_left * a);
            store(right + j, load(right + j) + to_right * a);
        }
    }
    add_gram(kept, k + 2, width, scaled, scaled, gram);
}

rsim_status BUILT(sweep)(const rsim_rows *rows, const rsim_loss *loss,
                         const rsim_predictor *predictor, double cutoff, const rsim_sums *out)
{
    const size_t k = rows->n_index + rows->n_linear, width = tile_width(rows);
    const size_t knots = predictor->n_knots;
    tile t;
    double *next = open_tile(&t, rows, predictor, 1, (2 + TILE + width + knots) * width);
    if (!next)
        return RSIM_NO_MEMORY;
    double *marks = take(&next, 2 * width), *scaled = take(&next, TILE * width);
    double *gram = take(&next, width * width), *nodes = next;
    marks[k] = marks[width + k + 1] = 1;
    memset(out->totals, 0, RSIM_N_TOTALS * sizeof(double));

    while (next_tile(&t)) {
        fit_tile(&t, 0);
        score_tile(&t, loss);
        add_totals(&t, cutoff, out->totals);
        UNROLLED(width, add_rows(&t, width, marks, scaled, gram, nodes))
    }
    copy_symmetric(k + 2, gram, width, out->gram);
    copy_rows(knots, k + 2, nodes, width, out->nodes, k + 2);
    free(t.memory);
    return RSIM_OK;
}
