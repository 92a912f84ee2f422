/* The passes of block terms over rows: their places, their values, their sums, and the screen. */
#include "build.h"
#include "margin.h"

void BUILT(locate)(const rsim_rows *rows, const rsim_margin *margin, double *places)
{
    for (size_t first = 0; first < rows->n; first += TILE)
        locate_tile(rows, margin, first, fewer(TILE, rows->n - first), places + first);
}

rsim_status BUILT(block_values)(const rsim_rows *rows, const rsim_blocks *blocks, double *out)
{
    double *places = malloc((blocks->n_margins + 1) * TILE * sizeof(double));
    if (!places)
        return RSIM_NO_MEMORY;
    for (size_t first = 0; first < rows->n; first += TILE)
        sum_blocks(rows, blocks, first, fewer(TILE, rows->n - first), places, out + first);
    free(places);
    return RSIM_OK;
}

void BUILT(block_add)(const rsim_block_rows *rows, const double *table, const double *factor,
                      double *out)
{
    FOR_HATS(rows->shape.n_hats, add_values(rows, n_hats, table, factor, out))
}

/* Shares `value` between two neighbouring hats. */
INLINE void add_to_hats(double value, double share, double *restrict hats)
{
    hats[0] += value - value * share;
    hats[1] += value * share;
}

INLINE void add_scores(const rsim_block_rows *rows, int n_hats, const double *restrict score,
                       double *restrict out)
{
    for (size_t i = 0; i < rows->n; i++) {
        const table_cell cell = cell_of(rows, n_hats, i);
        const double below = n_hats > 1 ? score[i] * cell.down : 0;
        if (n_hats == 0)
            out[cell.first] += score[i];
        else
            add_to_hats(score[i] - below, cell.across, out + cell.first);
        if (n_hats > 1)
            add_to_hats(below, cell.across, out + cell.first + rows->shape.n_inner);
    }
}

void BUILT(block_scores)(const rsim_block_rows *rows, const double *score, double *out)
{
    memset(out, 0, rows->shape.n_outer * rows->shape.n_inner * sizeof(double));
    FOR_HATS(rows->shape.n_hats, add_scores(rows, n_hats, score, out))
}

INLINE void add_products(const rsim_block_rows *rows, int n_hats, const double *restrict weight,
                         double *restrict gram)
{
    const size_t width = rsim_n_diagonals(n_hats);
    for (size_t i = 0; i < rows->n; i++) {
        const table_cell cell = cell_of(rows, n_hats, i);
        double *top = gram + cell.first * width;
        if (n_hats == 0) {
            *top += weight[i];
            continue;
        }
        const double right = cell.across, left = 1 - right, up = n_hats > 1 ? 1 - cell.down : 1;
        const double products[3] = {weight[i] * left * left, weight[i] * left * right,
                                    weight[i] * right * right};
        top[0] += up * up * products[0];
        top[1] += up * up * products[1];
        top[width] += up * up * products[2];
        if (n_hats == 1)
            continue;
        const double mixed = up * cell.down, lower = cell.down * cell.down;
        double *bottom = top + rows->shape.n_inner * width;
        top[3] += mixed * products[0];
        top[4] += mixed * products[1];
        top[width + 2] += mixed * products[1];
        top[width + 3] += mixed * products[2];
        bottom[0] += lower * products[0];
        bottom[1] += lower * products[1];
        bottom[width] += lower * products[2];
    }
}

void BUILT(block_gram)(const rsim_block_rows *rows, const double *weight, double *gram)
{
    const size_t size = rows->shape.n_outer * rows->shape.n_inner;
    memset(gram, 0, size * rsim_n_diagonals(rows->shape.n_hats) * sizeof(double));
    FOR_HATS(rows->shape.n_hats, add_products(rows, n_hats, weight, gram))
}

/* A table's entries are pairs: the sum of the scores in a cell, and the sum of the weights. */
enum { SCORE, WEIGHT };

/* out = the table times the margin's covariance along one axis, or for the weights its square.
 * Neighbours along that axis lie `step` cells apart. */
static void smooth_along(const rsim_binned *margin, size_t n_cells, size_t step,
                         const double *restrict table, double *restrict out)
{
    const size_t size = margin->size;
    memset(out, 0, 2 * n_cells * sizeof(double));
    for (size_t first = 0; first < n_cells; first += size * step)
        for (size_t j = 0; j < size; j++)
            for (size_t k = 0; k < size; k++) {
                const double entry = margin->covariance[j * size + k];
                const double *from = table + 2 * (first + k * step);
                double *to = out + 2 * (first + j * step);
                for (size_t i = 0; i < 2 * step; i += 2) {
                    to[i + SCORE] += entry * from[i + SCORE];
                    to[i + WEIGHT] += entry * entry * from[i + WEIGHT];
                }
            }
}

INLINE double variance_at(const rsim_binned *margin, size_t bin)
{
    return margin->covariance ? margin->covariance[bin * (margin->size + 1)] : 1;
}

rsim_status BUILT(screen_pair)(size_t n, const double *scores_and_weights, const rsim_binned *outer,
                               const rsim_binned *inner, double out[3])
{
    const size_t n_cells = outer->size * inner->size;
    double *table = calloc(6 * n_cells, sizeof(double));
    if (!table)
        return RSIM_NO_MEMORY;
    for (size_t i = 0; i < n; i++) {
        const size_t cell = (size_t)outer->bins[i] * inner->size + (size_t)inner->bins[i];
        add_multiple(2, 1, scores_and_weights + 2 * i, table + 2 * fewer(cell, n_cells - 1));
    }
    double *smoothed = table;
    if (inner->covariance) {
        smooth_along(inner, n_cells, 1, smoothed, smoothed + 2 * n_cells);
        smoothed += 2 * n_cells;
    }
    if (outer->covariance) {
        smooth_along(outer, n_cells, inner->size, smoothed, smoothed + 2 * n_cells);
        smoothed += 2 * n_cells;
    }
    double statistic = 0, mean = 0, half_variance = 0;
    for (size_t j = 0, cell = 0; j < outer->size; j++)
        for (size_t k = 0; k < inner->size; k++, cell += 2) {
            statistic += table[cell + SCORE] * smoothed[cell + SCORE];
            mean += table[cell + WEIGHT] * variance_at(outer, j) * variance_at(inner, k);
            half_variance += table[cell + WEIGHT] * smoothed[cell + WEIGHT];
        }
    out[0] = statistic, out[1] = mean, out[2] = 2 * half_variance;
    free(table);
    return RSIM_OK;
}
