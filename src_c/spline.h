/* Cubic B-splines on uneven knots, as polynomials in each cell. */
#ifndef RSIM_SPLINE_H
#define RSIM_SPLINE_H

#include <math.h>

#include "hermite.h"

/* The four B-splines that are not 0 in a cell: power[p][r] multiplies s^p in the r-th. */
typedef struct {
    double power[4][4];
} cell_basis;

/* Each end knot counts four times. */
INLINE double knot_at(const rsim_spline *spline, ptrdiff_t k)
{
    return spline->knots[k < 0 ? 0 : fewer((size_t)k, spline->n_knots - 1)];
}

/* The recurrence of Cox and de Boor, on polynomials. */
static inline cell_basis basis_in(const rsim_spline *spline, size_t cell)
{
    const double origin = spline->knots[cell];
    cell_basis lower = {{{1}}};
    for (int degree = 1; degree <= 3; degree++) {
        cell_basis higher = {{{0}}};
        for (int r = 0; r < degree; r++) {
            const double left = knot_at(spline, (ptrdiff_t)cell + r + 1 - degree) - origin;
            const double right = knot_at(spline, (ptrdiff_t)cell + r + 1) - origin;
            const double inverse = 1 / (right - left);
            for (int p = 0; p < degree; p++) {
                const double part = lower.power[p][r] * inverse;
                higher.power[p][r] += right * part;
                higher.power[p + 1][r] -= part;
                higher.power[p][r + 1] -= left * part;
                higher.power[p + 1][r + 1] += part;
            }
        }
        lower = higher;
    }
    return lower;
}

INLINE cubic combine_basis(const cell_basis *basis, const double *coef)
{
    return (cubic){dot(4, basis->power[0], coef), dot(4, basis->power[1], coef),
                   dot(4, basis->power[2], coef), dot(4, basis->power[3], coef)};
}

/* A spline made ready for many rows. Its range is cut into even bins, finer than most cells, so
 * that a point's bin leaves few cells to search. */
typedef struct {
    double low, high, per_bin, last_bin;
    int32_t *first_cell; /* of each bin */
    int32_t span;        /* a power of two, and no fewer than the cells that meet any bin */
    double *edges;       /* each cell's left knot, then a span of NaN, which no point reaches */
    cell_basis *bases;
    cubic *pieces; /* of the sum with the coefficients */
} spline_table;

#define BINS_PER_CELL 4

/* In doubles. */
INLINE size_t table_room(const rsim_spline *spline) { return 25 * padded(spline->n_knots); }

INLINE int32_t bin_of(const spline_table *table, double u)
{
    return (int32_t)clamp((u - table->low) * table->per_bin, 0, table->last_bin);
}

static inline spline_table make_table(const rsim_spline *spline, const double *coef, double **room)
{
    const size_t cells = spline->n_knots - 1, most = padded(spline->n_knots);
    spline_table table = {.low = spline->knots[0], .high = spline->knots[cells], .span = 1};
    table.last_bin = (double)(BINS_PER_CELL * cells);
    table.per_bin = clamp(table.last_bin / (table.high - table.low), 0, 1e300);
    table.first_cell = (int32_t *)take(room, 2 * most);
    table.edges = take(room, 3 * most);
    table.bases = (cell_basis *)take(room, 16 * most);
    table.pieces = (cubic *)take(room, 4 * most);
    for (int32_t bin = 0, cell = 0; bin <= table.last_bin; bin++) {
        table.first_cell[bin] = cell;
        while ((size_t)cell + 1 < cells && bin_of(&table, spline->knots[cell + 1]) <= bin)
            cell++;
        while (table.span <= cell - table.first_cell[bin])
            table.span *= 2;
    }
    for (size_t k = 0; k < cells + (size_t)table.span; k++)
        table.edges[k] = k < cells ? spline->knots[k] : (double)NAN;
    for (size_t k = 0; k < cells; k++) {
        table.bases[k] = basis_in(spline, k);
        table.pieces[k] = combine_basis(table.bases + k, coef + k);
    }
    return table;
}

/* For up to TILE points: each one's cell, the sum there with its slope, and its four B-splines. */
static inline void read_table(const spline_table *table, size_t n, const double *restrict u,
                              int32_t *restrict cell, double *restrict value,
                              double *restrict slope, double *restrict basis)
{
    const double *restrict edges = table->edges;
    double s[TILE], beyond[TILE], second[TILE], third[TILE];
    for (size_t i = 0; i < n; i++) {
        s[i] = clamp(u[i], table->low, table->high);
        beyond[i] = u[i] - s[i];
        cell[i] = bin_of(table, s[i]);
    }
    for (size_t i = 0; i < n; i++) {
        int32_t k = table->first_cell[cell[i]];
        for (int32_t half = table->span / 2; half > 0; half /= 2)
            k += half & -(int32_t)(s[i] >= edges[k + half]);
        cell[i] = k;
        s[i] -= edges[k];
    }
    for (size_t i = 0; i < n; i++) {
        const cubic piece = table->pieces[cell[i]];
        slope[i] = cubic_slope(piece, s[i]);
        value[i] = cubic_value(piece, s[i]) + beyond[i] * slope[i];
    }
    if (!basis)
        return;
    for (size_t i = 0; i < n; i++) { /* the powers of s, each continued along its tangent */
        second[i] = s[i] * (s[i] + 2 * beyond[i]);
        third[i] = s[i] * (second[i] + s[i] * beyond[i]);
        s[i] += beyond[i];
    }
    for (size_t i = 0; i < n; i++) {
        const cell_basis *b = table->bases + cell[i];
        for (size_t r = 0; r < 4; r += LANES)
            store(basis + 4 * i + r, load(b->power[0] + r) + s[i] * load(b->power[1] + r) +
                                         second[i] * load(b->power[2] + r) +
                                         third[i] * load(b->power[3] + r));
    }
}

#endif
