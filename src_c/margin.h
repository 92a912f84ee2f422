/* From a column to its places along a margin, and from those to a block term's entries. */
#ifndef RSIM_MARGIN_H
#define RSIM_MARGIN_H

#include <math.h>

#include "rsim.h"
#include "simd.h"

/* Some ten million years, in days. Times are held within this, so that they fit an integer. */
#define LATEST_DAY 4e9
/* The Gregorian calendar repeats after 400 years, and 1 March 2000 began such an era. */
#define DAYS_IN_ERA 146097
#define START_OF_ERA 11017
/* 1 January 1970 was a Thursday. */
#define FIRST_WEEKDAY 3

INLINE uint32_t modulo(int64_t value, int64_t period)
{
    const int64_t rest = value % period;
    return (uint32_t)(rest < 0 ? rest + period : rest);
}

/* Counted from 1 March, so that a leap day comes last and moves no other. */
INLINE uint32_t day_of_year(int64_t day)
{
    const uint32_t in_era = modulo(day - START_OF_ERA, DAYS_IN_ERA);
    const uint32_t year = (in_era - in_era / 1460 + in_era / 36524 - in_era / 146096) / 365;
    return in_era - (365 * year + year / 4 - year / 100);
}

INLINE double phase_of(rsim_cycle cycle, double time)
{
    const double held = clamp(time, -LATEST_DAY, LATEST_DAY), day = floor(held);
    return cycle == RSIM_DAY    ? held - day
           : cycle == RSIM_WEEK ? modulo((int64_t)day + FIRST_WEEKDAY, 7)
                                : day_of_year((int64_t)day);
}

/* Each of n <= TILE values becomes its place among the knots. */
INLINE void place_among(size_t n_knots, const double *knots, size_t n, double *values)
{
    size_t cell[TILE];
    search_cells(n_knots, knots, n, values, cell);
    for (size_t i = 0; i < n; i++) {
        const double *ends = knots + cell[i];
        values[i] = (int)cell[i] + clamp((values[i] - ends[0]) / (ends[1] - ends[0]), 0, 1);
    }
}

/* The places of n <= TILE rows, from `first` on. */
INLINE void locate_tile(const rsim_rows *rows, const rsim_margin *margin, size_t first, size_t n,
                        double *places)
{
    const size_t last = margin->size - 1;
    if (margin->n_knots == 0) {
        const int32_t *codes = rows->codes + first * rows->n_factors + margin->column;
        for (size_t i = 0; i < n; i++)
            places[i] = (int)fewer((size_t)codes[i * rows->n_factors], last);
        return;
    }
    const double *x = rows->x + first * rows->n_numbers;
    for (size_t i = 0; i < n; i++)
        places[i] = x[i * rows->n_numbers + (size_t)margin->column];
    for (size_t i = 0; i < (margin->cycle == RSIM_NO_CYCLE ? 0 : n); i++)
        places[i] = phase_of(margin->cycle, places[i]);
    place_among(margin->n_knots, margin->knots, n, places);
    for (size_t i = 0; i < (margin->flag < 0 ? 0 : n); i++)
        places[i] = x[i * rows->n_numbers + (size_t)margin->flag] != 0 ? (int)last : places[i];
}

/* Where a row lies in a table: its first entry, and its share of the next one in each direction. */
typedef struct {
    size_t first;
    double down, across;
} table_cell;

INLINE size_t split_place(double place, size_t size, int has_hats, double *share)
{
    const int whole = (int)clamp(place, 0, (int)size - 1 - has_hats);
    *share = place - whole;
    return (size_t)whole;
}

/* `n_hats` is a constant wherever this is inlined. */
INLINE table_cell cell_of(const rsim_block_rows *rows, int n_hats, size_t i)
{
    table_cell cell = {0, 0, 0};
    cell.first = split_place(rows->inner[i], rows->shape.n_inner, n_hats > 0, &cell.across);
    if (rows->outer)
        cell.first += rows->shape.n_inner *
                      split_place(rows->outer[i], rows->shape.n_outer, n_hats > 1, &cell.down);
    return cell;
}

/* Runs `statement` with `n_hats` a constant. */
#define FOR_HATS(count, statement)                                                                 \
    switch (count) {                                                                               \
    case 0: { const int n_hats = 0; statement; break; }                                            \
    case 1: { const int n_hats = 1; statement; break; }                                            \
    default: { const int n_hats = 2; statement; }                                                  \
    }

INLINE double between(const double *ends, double share)
{
    return ends[0] + share * (ends[1] - ends[0]);
}

INLINE void add_values(const rsim_block_rows *rows, int n_hats, const double *restrict table,
                       const double *restrict factor, double *restrict out)
{
    for (size_t i = 0; i < rows->n; i++) {
        const table_cell cell = cell_of(rows, n_hats, i);
        const double *corner = table + cell.first;
        double value = n_hats > 0 ? between(corner, cell.across) : *corner;
        if (n_hats > 1)
            value += cell.down * (between(corner + rows->shape.n_inner, cell.across) - value);
        out[i] += factor ? factor[i] * value : value;
    }
}

/* The sum of the terms, for n <= TILE rows from `first` on. `places` has TILE for each margin. */
static inline void sum_blocks(const rsim_rows *rows, const rsim_blocks *blocks, size_t first,
                              size_t n, double *places, double *out)
{
    for (size_t k = 0; k < blocks->n_margins; k++)
        locate_tile(rows, blocks->margins + k, first, n, places + k * TILE);
    memset(out, 0, n * sizeof(double));
    for (const rsim_block *term = blocks->terms; term < blocks->terms + blocks->n_terms; term++) {
        const rsim_margin *inner = blocks->margins + term->inner;
        rsim_block_rows some = {n, NULL, places + term->inner * TILE, {1, inner->size, 0}};
        some.shape.n_hats = inner->n_knots > 0;
        if (term->outer >= 0) {
            some.outer = places + term->outer * TILE;
            some.shape.n_outer = blocks->margins[term->outer].size;
            some.shape.n_hats += blocks->margins[term->outer].n_knots > 0;
        }
        FOR_HATS(some.shape.n_hats, add_values(&some, n_hats, term->table, NULL, out))
    }
}

#endif
