/* What every pass does first: take a tile of rows to their index, residual and loss terms. */
#ifndef RSIM_TILE_H
#define RSIM_TILE_H

#include <math.h>

#include "build.h"
#include "hermite.h"

typedef struct {
    const rsim_rows *rows;
    const rsim_predictor *predictor;
    size_t width;    /* of a row: padded, with room for two more columns */
    void *memory;    /* the workspace */
    double *spare;   /* for `readable_rows` */
    const double *x; /* the rows, unpadded. What is read past a row's end is multiplied by 0 */
    /* Padded rows: the centre; b, and delta, each among zeros; and 1 in their places. */
    double *centre, *coef, *linear_coef, *in_index, *in_linear;
    double *slopes; /* of the link at its knots */
    cubic *pieces;  /* of the link in each cell */

    size_t first, n;
    _Alignas(8 * LINE) int cell[TILE];
    double index[TILE], target[TILE]; /* u, and y less the linear part */
    double along[TILE], share[TILE];  /* the distance into the cell, and as a share of it */
    double frequency[TILE], tau[TILE], prior[TILE]; /* the last is the product of the others */
    double slope[TILE], lever[TILE]; /* what multiplies x, and z, in J */
    double residual[TILE];
    double deviance[TILE], loss[TILE], score[TILE], hessian[TILE], weight[TILE];
} tile;

static inline size_t tile_width(const rsim_rows *rows)
{
    return padded(rows->n_index + rows->n_linear + 2);
}

static inline void set_link(tile *t, const double *values, cubic *pieces)
{
    const rsim_predictor *p = t->predictor;
    const rsim_curve link = {p->n_knots, p->knots, values, t->slopes};
    rsim_slopes(p->n_knots, p->knots, values, p->monotone, t->slopes);
    for (size_t cell = 0; cell + 1 < p->n_knots; cell++)
        pieces[cell] = cubic_in(&link, cell);
}

/* Returns `extra` zeroed doubles for the caller, or NULL. free(t->memory) releases everything. */
static inline double *open_tile(tile *t, const rsim_rows *rows, const rsim_predictor *predictor,
                                size_t n_curves, size_t extra)
{
    const size_t width = tile_width(rows), knots = predictor->n_knots;
    const size_t size = (TILE + 6) * width + padded(knots) + padded(4 * n_curves * knots) + extra;
    double *next = open_workspace(size, &t->memory);
    if (!next)
        return NULL;
    t->rows = rows;
    t->predictor = predictor;
    t->width = width;
    t->first = t->n = 0;
    for (size_t i = 0; i < TILE; i++)
        t->lever[i] = 1;
    t->spare = take(&next, (TILE + 1) * width);
    t->centre = take(&next, width);
    t->coef = take(&next, width);
    t->linear_coef = take(&next, width);
    t->in_index = take(&next, width);
    t->in_linear = take(&next, width);
    for (size_t j = 0; j < rows->n_index + rows->n_linear; j++) {
        t->centre[j] = predictor->centre[j];
        (j < rows->n_index ? t->coef : t->linear_coef)[j] = predictor->coef[j];
        (j < rows->n_index ? t->in_index : t->in_linear)[j] = 1;
    }
    t->slopes = take(&next, padded(knots));
    t->pieces = (cubic *)take(&next, padded(4 * n_curves * knots));
    for (size_t k = 0; k < n_curves; k++)
        set_link(t, predictor->values + k * knots, t->pieces + k * knots);
    return next;
}

/* out = coef'(x - centre) for each row */
INLINE void combine(const tile *t, size_t width, const double *coef, double *restrict out)
{
    const size_t k = t->rows->n_index + t->rows->n_linear, n = t->n;
    const double *x = t->x, *centre = t->centre;
    for (size_t i = 0; i < n; i++) {
        vec lanes = {0};
        for (size_t j = 0; j < width; j += LANES)
            lanes += (load(x + i * k + j) - load(centre + j)) * load(coef + j);
        out[i] = add_lanes(lanes);
    }
}

static inline void project_tile(tile *t)
{
    const rsim_rows *rows = t->rows;
    const size_t k = rows->n_index + rows->n_linear, width = t->width;
    t->x = readable_rows(rows->x, rows->n, k, t->first, t->n, width, t->spare);
    UNROLLED(width, combine(t, width, t->coef, t->index))
    memcpy(t->target, rows->y + t->first, t->n * sizeof(double));
    if (rows->n_linear > 0) {
        double linear[TILE];
        combine(t, width, t->linear_coef, linear);
        for (size_t i = 0; i < t->n; i++)
            t->target[i] -= linear[i];
    }
}

static inline void locate_tile(tile *t)
{
    const double *knots = t->predictor->knots;
    const double low = knots[0], high = knots[t->predictor->n_knots - 1];
    const double cells = (double)(t->predictor->n_knots - 1);
    double span[TILE];
    for (size_t i = 0; i < t->n; i++) {
        const double u = clamp(t->index[i], low, high);
        const double place = (1 + u / sqrt(RSIM_GRID_BEND * RSIM_GRID_BEND + u * u)) * cells / 2;
        t->along[i] = u;
        t->cell[i] = (int)clamp(place, 0, cells - 1);
    }
    for (size_t i = 0; i < t->n; i++) {
        t->along[i] -= knots[t->cell[i]];
        span[i] = knots[t->cell[i] + 1] - knots[t->cell[i]];
    }
    for (size_t i = 0; i < t->n; i++)
        t->share[i] = clamp(t->along[i] / span[i], 0, 1);
}

static inline void read_optional(const tile *t, const double *vector, double *out)
{
    if (vector)
        memcpy(out, vector + t->first, t->n * sizeof(double));
    else
        for (size_t i = 0; i < TILE; i++)
            out[i] = 1;
}

/* Moves on to the next rows. Returns 0 when there are none. */
static inline int next_tile(tile *t)
{
    const rsim_rows *rows = t->rows;
    t->first += t->n;
    t->n = fewer(TILE, rows->n - t->first);
    if (t->n == 0)
        return 0;
    project_tile(t);
    locate_tile(t);
    read_optional(t, rows->frequency, t->frequency);
    read_optional(t, rows->tau, t->tau);
    for (size_t i = 0; i < t->n; i++)
        t->prior[i] = t->frequency[i] * t->tau[i];
    return 1;
}

static inline void fit_tile(tile *t, size_t curve)
{
    const cubic *pieces = t->pieces + curve * t->predictor->n_knots;
    for (size_t i = 0; i < t->n; i++) {
        const cubic piece = pieces[t->cell[i]];
        t->slope[i] = cubic_slope(piece, t->along[i]);
        t->residual[i] = t->target[i] - cubic_value(piece, t->along[i]);
    }
    /* A row that takes no part may be too wild for the classical loss to stay finite. */
    for (size_t i = 0; i < t->n; i++)
        t->residual[i] = t->prior[i] > 0 ? t->residual[i] : 0;
}

static inline void score_tile(tile *t, const rsim_loss *loss)
{
    const rsim_terms terms = {t->deviance, t->loss, t->score, t->hessian, t->weight};
    const double *precision = t->rows->precision, *tolerance = t->predictor->tolerance;
    if (!tolerance) {
        BUILT(terms)(loss, t->n, t->residual, precision ? precision + t->first : NULL, &terms);
        return;
    }
    /* A larger c^2 is a smaller precision, with the loss scaled back up. J shrinks as c grows, so
     * that such a row pulls on the coefficients no harder than any other can. */
    double smaller[TILE];
    read_optional(t, precision, smaller);
    for (size_t i = 0; i < t->n; i++)
        smaller[i] /= tolerance[t->cell[i]];
    BUILT(terms)(loss, t->n, t->residual, smaller, &terms);
    for (size_t i = 0; i < t->n; i++) {
        const double factor = tolerance[t->cell[i]];
        t->loss[i] *= factor;
        t->score[i] *= factor;
        t->hessian[i] *= factor;
        t->weight[i] *= factor;
        t->lever[i] = 1 / sqrt(factor);
        t->slope[i] *= t->lever[i];
    }
}

/* Columns j onwards of a row's J: the derivative of its prediction in the coefficients. */
INLINE vec jacobian(const tile *t, const double *x, double slope, double lever, size_t j)
{
    return (load(x + j) - load(t->centre + j)) *
           (slope * load(t->in_index + j) + lever * load(t->in_linear + j));
}

#endif
