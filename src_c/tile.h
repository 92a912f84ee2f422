/* What every pass does first: take a tile of rows to their index, residual and loss terms. */
#ifndef RSIM_TILE_H
#define RSIM_TILE_H

#include <math.h>
#include <stdlib.h>

#include "build.h"
#include "hermite.h"

typedef struct {
    const rsim_rows *rows;
    const rsim_predictor *predictor;
    size_t width;   /* of a row of x: padded, with room for two more columns */
    double *x;      /* TILE centred rows; also the start of the workspace */
    double *coef;   /* the index coefficients, padded with zeros */
    double *slopes; /* of the link at its knots */
    cubic *pieces;  /* of the link in each cell */

    size_t first, n;
    int cell[TILE];
    double index[TILE], target[TILE]; /* u, and y less the linear part */
    double along[TILE], share[TILE];  /* the distance into the cell, and as a share of it */
    double prior[TILE];               /* frequency * tau */
    double slope[TILE], residual[TILE];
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

/* Returns `extra` zeroed doubles for the caller, or NULL. free(t->x) releases everything. */
static inline double *open_tile(tile *t, const rsim_rows *rows, const rsim_predictor *predictor,
                                size_t n_curves, size_t extra)
{
    const size_t width = tile_width(rows), knots = predictor->n_knots;
    double *next = calloc((TILE + 1) * width + (1 + 4 * n_curves) * knots + extra, sizeof(double));
    if (!next)
        return NULL;
    t->rows = rows;
    t->predictor = predictor;
    t->width = width;
    t->first = t->n = 0;
    t->x = take(&next, TILE * width);
    t->coef = memcpy(take(&next, width), predictor->coef, rows->n_index * sizeof(double));
    t->slopes = take(&next, knots);
    t->pieces = (cubic *)take(&next, 4 * n_curves * knots);
    for (size_t k = 0; k < n_curves; k++)
        set_link(t, predictor->values + k * knots, t->pieces + k * knots);
    return next;
}

static inline void project_tile(tile *t)
{
    const rsim_rows *rows = t->rows;
    const size_t q = rows->n_index, k = q + rows->n_linear, width = t->width;
    for (size_t i = 0; i < t->n; i++) {
        double *x = t->x + i * width;
        /* The last tile's spare columns may hold anything, and 0 * inf is NaN. */
        x[k] = x[k + 1] = 0;
        subtract(k, rows->x + (t->first + i) * k, t->predictor->centre, x);
    }
    for (size_t i = 0; i < t->n; i++)
        t->index[i] = dot(width, t->x + i * width, t->coef);
    memcpy(t->target, rows->y + t->first, t->n * sizeof(double));
    for (size_t i = 0; i < t->n && k > q; i++)
        t->target[i] -= dot(k - q, t->x + i * width + q, t->predictor->coef + q);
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
    for (size_t i = 0; i < t->n; i++)
        t->prior[i] = rows->frequency ? rows->frequency[t->first + i] : 1;
    for (size_t i = 0; i < t->n && rows->tau; i++)
        t->prior[i] *= rows->tau[t->first + i];
    return 1;
}

static inline void fit_tile(tile *t, size_t curve)
{
    const cubic *pieces = t->pieces + curve * t->predictor->n_knots;
    for (size_t i = 0; i < t->n; i++) {
        const cubic piece = pieces[t->cell[i]];
        t->slope[i] = cubic_slope(piece, t->along[i]);
        /* A row that takes no part may be too wild for the classical loss to stay finite. */
        t->residual[i] = t->prior[i] > 0 ? t->target[i] - cubic_value(piece, t->along[i]) : 0;
    }
}

static inline void score_tile(tile *t, const rsim_loss *loss)
{
    const rsim_terms terms = {t->deviance, t->loss, t->score, t->hessian, t->weight};
    const double *precision = t->rows->precision;
    BUILT(terms)(loss, t->n, t->residual, precision ? precision + t->first : NULL, &terms);
}

/* Row i's J: the derivative of its prediction in the coefficients. `out` may be that row of x. */
INLINE void jacobian(const tile *t, size_t i, double *out)
{
    const size_t q = t->rows->n_index;
    const double *x = t->x + i * t->width;
    if (t->rows->n_linear == 0) {
        set_scaled(t->width, t->slope[i], x, out);
        return;
    }
    for (size_t j = 0; j < t->width; j++)
        out[j] = j < q ? t->slope[i] * x[j] : x[j];
}

#endif
