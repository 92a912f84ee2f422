/* What every pass does first: take a tile of rows to their entries, their index and their a. */
#ifndef RSIM_TILE_H
#define RSIM_TILE_H

#include "build.h"
#include "margin.h"
#include "spline.h"

/* The entries that a sparse term, or the link, gives the rows of a tile. */
typedef struct {
    double entries[4 * TILE]; /* `count` for each row */
    int32_t place[TILE];      /* of each row's first entry, within the term */
    size_t count;             /* 1 or 4 */
    size_t first;             /* the place of the term's first coefficient, were there no numbers */
    int in_index;
    const rsim_sparse_term *term; /* NULL for the link */
    const double *coef;
    spline_table table;
    double *places; /* along the margins of block terms */
} sparse_block;

typedef struct {
    const rsim_rows *rows;
    rsim_shape shape;
    int wants_entries;
    void *memory; /* the workspace */
    size_t width; /* of a row of z: padded, with room for the constant and one more column */
    double *spare, *z;
    /* Padded rows: the standardisation; the coefficients in the index and beside it, each among
     * zeros; and 1 in their places. */
    double *low, *high, *centre, *per_unit, *index_coef, *beside_coef, *in_index, *beside;
    int any_beside;
    size_t n_blocks;
    sparse_block *blocks; /* the link's, if there is one, and then each sparse term's */

    size_t first, n;
    _Alignas(8 * LINE) double index[TILE];
    double a[TILE], slope[TILE];
} tile;

INLINE size_t tile_width(const rsim_rows *rows) { return padded(rows->n_numbers + 2); }

static inline void set_numbers(tile *t, const rsim_design *design, const double *coef)
{
    const size_t p = t->rows->n_numbers, has_link = t->shape.n_link > 0;
    memcpy(t->low, design->low, p * sizeof(double));
    memcpy(t->high, design->high, p * sizeof(double));
    memcpy(t->centre, design->centre, p * sizeof(double));
    memcpy(t->per_unit, design->per_unit, p * sizeof(double));
    t->low[p] = t->high[p] = t->per_unit[p] = 1; /* clamping makes the constant, and the padding */
    t->any_beside = 0;
    for (size_t j = 0; j <= p; j++) {
        const int inside = has_link && (j == p || design->in_index[j] != 0);
        (inside ? t->index_coef : t->beside_coef)[j] = coef[j];
        (inside ? t->in_index : t->beside)[j] = 1;
        t->any_beside |= !inside;
    }
}

static inline void set_blocks(tile *t, const rsim_design *design, const double *coef, double **room)
{
    sparse_block *s = t->blocks;
    size_t first = t->shape.n_link;
    if (first > 0) {
        s->count = 4;
        s++->table = make_table(&design->link, coef, room);
    }
    for (const rsim_sparse_term *term = design->sparse; s < t->blocks + t->n_blocks; s++, term++) {
        s->term = term;
        s->count = term->spline.n_knots > 0 ? 4 : 1;
        s->first = first;
        s->in_index = t->shape.n_link > 0 && term->in_index;
        s->coef = coef + first + t->rows->n_numbers + 1;
        s->places = take(room, TILE * term->blocks.n_margins);
        if (s->count == 4)
            s->table = make_table(&term->spline, s->coef, room);
        first += term->size;
    }
}

/* Returns `extra` zeroed doubles for the caller, or NULL. free(t->memory) releases everything. */
static inline double *open_tile(tile *t, const rsim_rows *rows, const rsim_design *design,
                                const double *coef, int wants_entries, size_t extra)
{
    const size_t width = t->width = tile_width(rows);
    t->rows = rows;
    t->shape = rsim_shape_of(design, rows->n_numbers);
    t->wants_entries = wants_entries;
    t->n_blocks = design->n_sparse + (t->shape.n_link > 0);
    t->first = t->n = 0;
    const size_t blocks = padded(t->n_blocks * sizeof(sparse_block) / sizeof(double) + 1);
    size_t size = (2 * TILE + 9) * width + blocks + table_room(&design->link) + extra;
    for (size_t k = 0; k < design->n_sparse; k++)
        size += table_room(&design->sparse[k].spline) + TILE * design->sparse[k].blocks.n_margins;
    double *next = open_workspace(size, &t->memory);
    if (!next)
        return NULL;
    t->spare = take(&next, (TILE + 1) * width);
    t->z = take(&next, TILE * width);
    double **padded_rows[] = {&t->low,        &t->high,        &t->centre,   &t->per_unit,
                              &t->index_coef, &t->beside_coef, &t->in_index, &t->beside};
    for (size_t k = 0; k < 8; k++)
        *padded_rows[k] = take(&next, width);
    t->blocks = (sparse_block *)take(&next, blocks);
    set_numbers(t, design, coef + t->shape.n_link);
    set_blocks(t, design, coef, &next);
    return next;
}

INLINE void read_numbers(tile *t, size_t width, const double *restrict x)
{
    const size_t p = t->rows->n_numbers, n = t->n;
    const double *restrict low = t->low, *restrict high = t->high, *restrict centre = t->centre;
    const double *restrict per_unit = t->per_unit, *restrict coef = t->index_coef;
    double *restrict z = t->z, parts[TILE * LANES];
    for (size_t i = 0; i < n; i++) {
        vec lanes = {0};
        for (size_t j = 0; j < width; j += LANES) {
            const vec held = clamp_lanes(load(x + i * p + j), load(low + j), load(high + j));
            const vec standard = (held - load(centre + j)) * load(per_unit + j);
            store(z + i * width + j, standard);
            lanes += standard * load(coef + j);
        }
        store(parts + i * LANES, lanes);
    }
    for (size_t i = 0; i < n; i++)
        t->index[i] = add_parts(parts + i * LANES);
    for (size_t i = 0; i < n; i++)
        t->a[i] = t->rows->offset ? t->rows->offset[t->first + i] : 0;
    for (size_t i = 0; i < (t->any_beside ? n : 0); i++)
        t->a[i] += dot(width, z + i * width, t->beside_coef);
}

static inline void read_term(tile *t, sparse_block *s)
{
    const rsim_sparse_term *term = s->term;
    const size_t n = t->n, stride = t->rows->n_factors;
    double *total = s->in_index ? t->index : t->a, number[TILE];
    if (term->blocks.n_terms > 0) { /* its one entry is always at place 0 */
        sum_blocks(t->rows, &term->blocks, t->first, n, s->places, s->entries);
        add_multiple(n, *s->coef, s->entries, total);
        return;
    }
    for (size_t i = 0; i < n; i++)
        number[i] = term->number < 0 ? 1 : t->z[i * t->width + (size_t)term->number];
    if (term->factor < 0) {
        double value[TILE], slope[TILE];
        read_table(&s->table, n, number, s->place, value, slope,
                   t->wants_entries ? s->entries : NULL);
        add_multiple(n, 1, value, total);
        return;
    }
    const int32_t *codes = t->rows->codes + t->first * stride + term->factor;
    for (size_t i = 0; i < n; i++) { /* a code that is no level has no entry */
        const int is_level = (size_t)codes[i * stride] < term->size;
        s->place[i] = is_level ? codes[i * stride] : 0;
        s->entries[i] = is_level ? number[i] : 0;
        total[i] += s->entries[i] * s->coef[s->place[i]];
    }
}

/* Moves on to the next rows. Returns 0 when there are none. */
static inline int next_tile(tile *t)
{
    const rsim_rows *rows = t->rows;
    const size_t width = t->width, has_link = t->shape.n_link > 0;
    t->first += t->n;
    t->n = fewer(TILE, rows->n - t->first);
    if (t->n == 0)
        return 0;
    const double *x = readable_rows(rows->x, rows->n, rows->n_numbers, t->first, t->n, width,
                                    t->spare);
    UNROLLED(width, read_numbers(t, width, x))
    for (size_t k = has_link; k < t->n_blocks; k++)
        read_term(t, t->blocks + k);
    if (has_link) {
        double value[TILE];
        read_table(&t->blocks->table, t->n, t->index, t->blocks->place, value, t->slope,
                   t->wants_entries ? t->blocks->entries : NULL);
        add_multiple(t->n, 1, value, t->a);
    } else {
        memset(t->slope, 0, sizeof t->slope);
    }
    return 1;
}

/* By the chain rule, an entry of the index is multiplied by the link's slope to give one of J. */
static inline void chain_blocks(tile *t)
{
    for (sparse_block *s = t->blocks; s < t->blocks + t->n_blocks; s++)
        if (s->in_index && s->count == 1)
            for (size_t i = 0; i < t->n; i++)
                s->entries[i] *= t->slope[i];
        else if (s->in_index)
            for (size_t i = 0; i < t->n; i++)
                for (size_t r = 4 * i; r < 4 * i + 4; r += LANES)
                    store(s->entries + r, t->slope[i] * load(s->entries + r));
}

/* The place among all the coefficients of one that a sparse_block numbers. */
INLINE size_t coefficient_at(const tile *t, size_t place)
{
    return place < t->shape.n_link ? place : place + t->rows->n_numbers + 1;
}

#endif
