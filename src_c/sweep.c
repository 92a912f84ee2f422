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
    free(t.x);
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
    free(t.x);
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
    totals[RSIM_TOTAL_SLOPE] += sum(t->n, slope);
    totals[RSIM_TOTAL_SLOPE2] += dot(t->n, slope, t->slope);
}

rsim_status BUILT(sweep)(const rsim_rows *rows, const rsim_loss *loss,
                         const rsim_predictor *predictor, double cutoff, const rsim_sums *out)
{
    const size_t k = rows->n_index + rows->n_linear, width = tile_width(rows);
    const size_t knots = predictor->n_knots;
    tile t;
    double *next = open_tile(&t, rows, predictor, 1, (2 * TILE + width + knots) * width);
    if (!next)
        return RSIM_NO_MEMORY;
    double *plain = take(&next, TILE * width), *weighted = take(&next, TILE * width);
    double *gram = take(&next, width * width), *nodes = next;
    memset(out->totals, 0, RSIM_N_TOTALS * sizeof(double));

    while (next_tile(&t)) {
        fit_tile(&t, 0);
        score_tile(&t, loss);
        add_totals(&t, cutoff, out->totals);

        size_t kept = 0, row[TILE];
        for (size_t i = 0; i < t.n; i++) {
            row[kept] = i;
            kept += t.prior[i] * t.weight[i] > 0;
        }
        for (size_t j = 0; j < kept; j++) {
            double *a = plain + j * width;
            jacobian(&t, row[j], a);
            a[k] = 1;
            a[k + 1] = t.score[row[j]] / t.weight[row[j]];
        }
        for (size_t j = 0; j < kept; j++) {
            const size_t i = row[j];
            const double weight = t.prior[i] * t.weight[i], share = t.share[i];
            double *left = nodes + (size_t)t.cell[i] * width, *right = left + width;
            for (size_t c = 0; c < width; c += LANES) {
                const vec a = weight * load(plain + j * width + c);
                store(weighted + j * width + c, a);
                store(left + c, load(left + c) + (1 - share) * a);
                store(right + c, load(right + c) + share * a);
            }
        }
        add_product(k + 2, width, kept, plain, 1, width, weighted, gram, 1);
    }
    copy_symmetric(k + 2, gram, width, out->gram);
    copy_rows(knots, k + 2, nodes, width, out->nodes, k + 2);
    free(t.x);
    return RSIM_OK;
}
