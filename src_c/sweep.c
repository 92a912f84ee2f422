/* One pass over the rows: the loss, its gradient, and a weighted cross-product of J.
 *
 * A row has few entries however many levels and knots there are, so its share of the cross-product
 * costs the square of the number of terms.
 */
#include "tile.h"

/* The sums as they grow. A row of `weighted` is weight * J for the numbers and the constant, and
 * then the score, so that one product gives the gradient too. */
typedef struct {
    double *weighted; /* TILE by width */
    double *dense;    /* width by width, upper triangle */
    double *mixed;    /* a row of `width` for each sparse coefficient */
    double *sparse;   /* a row of `stride` for each, with the blocks on and below the diagonal */
    size_t stride;
    double *cells; /* a spline with itself, 4 by 4 for each cell: overlapping blocks would stall */
    double *seen, *rejected; /* `width` for the numbers */
    _Alignas(8 * LINE) double case_weight[TILE];
    double weight[TILE], score[TILE], lost[TILE]; /* each times the case_weight */
} running;

static void read_optional(const tile *t, const double *vector, double *out)
{
    if (vector)
        memcpy(out, vector + t->first, t->n * sizeof(double));
    else
        for (size_t i = 0; i < TILE; i++)
            out[i] = 1;
}

/* The totals, and each row's weight and score. */
static void weigh(tile *t, const rsim_loss *loss, double cutoff, rsim_weighting weighting,
                  running *run, double *totals)
{
    const rsim_rows *rows = t->rows;
    const size_t n = t->n;
    _Alignas(8 * LINE) double deviance[TILE], value[TILE], score[TILE], hessian[TILE], weight[TILE];
    _Alignas(8 * LINE) double tau[TILE], y[TILE] = {0}, inlier[TILE], steepness[TILE];
    double *case_weight = run->case_weight;
    read_optional(t, rows->frequency, case_weight);
    read_optional(t, rows->tau, tau);
    /* A row that takes no part may be too wild for the classical loss to stay finite. */
    for (size_t i = 0; i < n; i++) {
        case_weight[i] *= tau[i];
        y[i] = case_weight[i] > 0 ? rows->y[t->first + i] : 0;
        t->a[i] = case_weight[i] > 0 ? t->a[i] : 0;
    }
    const rsim_terms terms = {deviance, value, score, hessian, weight};
    BUILT(terms)(loss, n, y, t->a, rows->precision ? rows->precision + t->first : NULL, &terms);

    const double c2 = cutoff * cutoff, inverse = 1 / c2;
    for (size_t i = 0; i < n; i++) {
        const double rest = 1 - lesser(deviance[i] * inverse, 1);
        inlier[i] = case_weight[i] * rest * rest;
        deviance[i] = lesser(deviance[i], c2);
        run->weight[i] = case_weight[i] * weight[i];
        run->score[i] = case_weight[i] * score[i];
        run->lost[i] = weight[i] > 0 ? 0 : case_weight[i];
        steepness[i] = t->slope[i] * t->slope[i];
    }
    totals[RSIM_TOTAL_COUNT] += sum(n, case_weight);
    totals[RSIM_TOTAL_LOSS] += dot(n, case_weight, value);
    totals[RSIM_TOTAL_WEIGHT] += sum(n, run->weight);
    totals[RSIM_TOTAL_HESSIAN] += dot(n, case_weight, hessian);
    totals[RSIM_TOTAL_SCORE2] += dot(n, run->score, score);
    totals[RSIM_TOTAL_REJECTED] += sum(n, run->lost);
    totals[RSIM_TOTAL_SLOPE2] += dot(n, run->weight, steepness);
    totals[RSIM_TOTAL_INLIERS] += sum(n, inlier);
    totals[RSIM_TOTAL_DEVIANCE] += dot(n, inlier, deviance);
    double least = totals[RSIM_LEAST_INDEX], greatest = totals[RSIM_GREATEST_INDEX];
    for (size_t i = 0; i < n; i++)
        if ((t->index[i] < least || t->index[i] > greatest) && run->weight[i] > 0) {
            least = lesser(t->index[i], least);
            greatest = greater(t->index[i], greatest);
        }
    totals[RSIM_LEAST_INDEX] = least;
    totals[RSIM_GREATEST_INDEX] = greatest;

    for (size_t i = 0; i < (weighting == RSIM_WORKING ? 0 : n); i++)
        run->weight[i] = weighting == RSIM_OBSERVED ? case_weight[i] * hessian[i]
                         : weighting == RSIM_PLAIN  ? case_weight[i]
                                                    : run->score[i] * score[i] * tau[i];
}

/* Turns z into J in place, and adds every product that involves a number. */
INLINE void add_numbers(tile *t, size_t width, running *run)
{
    const size_t n = t->n, last = t->rows->n_numbers + 1;
    double *restrict z = t->z, *restrict weighted = run->weighted;
    for (size_t j = 0; j < width; j += LANES) {
        const vec in_index = load(t->in_index + j), beside = load(t->beside + j);
        double is_last[LANES];
        for (size_t k = 0; k < LANES; k++)
            is_last[k] = j + k == last;
        vec seen = {0}, rejected = {0};
        for (size_t i = 0; i < n; i++) {
            const vec entry = load(z + i * width + j), square = entry * entry;
            const vec chained = entry * (t->slope[i] * in_index + beside);
            seen += run->case_weight[i] * square;
            rejected += run->lost[i] * square;
            store(z + i * width + j, chained);
            store(weighted + i * width + j,
                  run->weight[i] * chained + run->score[i] * load(is_last));
        }
        store(run->seen + j, load(run->seen + j) + seen);
        store(run->rejected + j, load(run->rejected + j) + rejected);
    }
    add_gram(n, last, width, z, weighted, run->dense);
    for (const sparse_block *s = t->blocks; s < t->blocks + t->n_blocks; s++) {
        double *restrict mixed = run->mixed + s->first * width;
        if (s->count == 1)
            for (size_t i = 0; i < n; i++)
                add_padded(width, s->entries[i], weighted + i * width,
                           mixed + (size_t)s->place[i] * width);
        else
            for (size_t i = 0; i < n; i++)
                add_outer(4, s->entries + 4 * i, width, weighted + i * width,
                          mixed + (size_t)s->place[i] * width, width);
    }
}

/* out += the product of one block's weighted entries, down, and another's entries, across. */
INLINE void add_pair(size_t n, size_t down, const double *restrict weighted,
                     const size_t *restrict row, size_t across, const sparse_block *other,
                     double *restrict out, size_t stride)
{
    for (size_t i = 0; i < n; i++) {
        double *block = out + row[i] + other->place[i];
        if (across == 4)
            add_outer(down, weighted + down * i, 4, other->entries + 4 * i, block, stride);
        else
            for (size_t r = 0; r < down; r++)
                block[r * stride] += weighted[down * i + r] * other->entries[i];
    }
}

static void add_block(const tile *t, const sparse_block *s, running *run, double *corner)
{
    const size_t n = t->n, stride = run->stride;
    _Alignas(8 * LINE) double weighted[4 * TILE];
    size_t row[TILE];
    for (size_t i = 0; i < n; i++)
        row[i] = (s->first + (size_t)s->place[i]) * stride;
    if (s->count == 1)
        for (size_t i = 0; i < n; i++)
            weighted[i] = run->weight[i] * s->entries[i];
    else
        for (size_t i = 0; i < n; i++)
            for (size_t r = 4 * i; r < 4 * i + 4; r += LANES)
                store(weighted + r, run->weight[i] * load(s->entries + r));

    for (const sparse_block *other = t->blocks; other <= s; other++) {
        double *out = run->sparse + other->first;
        if (other == s && corner)
            for (size_t i = 0; i < n; i++)
                corner[s->place[i]] += weighted[i] * s->entries[i];
        else if (other == s && s->count == 4)
            for (size_t i = 0; i < n; i++)
                add_outer(4, weighted + 4 * i, 4, s->entries + 4 * i,
                          run->cells + 16 * (s->first + (size_t)s->place[i]), 4);
        else if (s->count == 4 && other->count == 4)
            add_pair(n, 4, weighted, row, 4, other, out, stride);
        else if (s->count == 4)
            add_pair(n, 4, weighted, row, 1, other, out, stride);
        else if (other->count == 4)
            add_pair(n, 1, weighted, row, 4, other, out, stride);
        else
            add_pair(n, 1, weighted, row, 1, other, out, stride);
    }
}

static void count_levels(const tile *t, const sparse_block *s, const running *run,
                         const rsim_sums *out)
{
    const size_t first = coefficient_at(t, s->first);
    for (size_t i = 0; i < t->n; i++) {
        const double square = s->entries[i] * s->entries[i];
        out->seen[first + (size_t)s->place[i]] += run->case_weight[i] * square;
        out->rejected[first + (size_t)s->place[i]] += run->lost[i] * square;
    }
}

INLINE void put(const rsim_sums *out, size_t n_front, size_t i, size_t j, double value)
{
    if (j < n_front)
        out->front[i * n_front + j] = value;
    if (i < n_front)
        out->front[j * n_front + i] = value;
}

static void write_out(const tile *t, const running *run, const rsim_sums *out)
{
    const size_t n_dense = t->rows->n_numbers + 1, width = t->width, first = t->shape.n_link;
    const size_t n_front = t->shape.n_front;
    for (size_t k = 0; k + 3 < run->stride; k++)
        for (size_t r = 0; r < 4; r++)
            add_padded(4, 1, run->cells + 16 * k + 4 * r, run->sparse + (k + r) * run->stride + k);
    for (size_t i = 0; i < n_dense; i++) {
        for (size_t j = i; j < n_dense; j++)
            put(out, n_front, first + i, first + j, run->dense[i * width + j]);
        out->score[first + i] = run->dense[i * width + n_dense];
        out->seen[first + i] = run->seen[i];
        out->rejected[first + i] = run->rejected[i];
    }
    for (size_t s = 0; s < t->shape.n_all - n_dense; s++) {
        const size_t i = coefficient_at(t, s);
        for (size_t j = 0; j < n_dense; j++)
            put(out, n_front, i, first + j, run->mixed[s * width + j]);
        for (size_t j = 0; j < fewer(s + 1, n_front - n_dense); j++)
            put(out, n_front, i, coefficient_at(t, j), run->sparse[s * run->stride + j]);
        out->score[i] = run->mixed[s * width + n_dense];
    }
}

rsim_status BUILT(sweep)(const rsim_rows *rows, const rsim_design *design, const double *coef,
                         const rsim_loss *loss, double cutoff, rsim_weighting weighting,
                         double *sums)
{
    const rsim_shape shape = rsim_shape_of(design, rows->n_numbers);
    const size_t width = tile_width(rows), n_sparse = shape.n_all - rows->n_numbers - 1;
    const rsim_sums out = rsim_sums_in(sums, shape);
    running run;
    run.stride = shape.n_front - rows->n_numbers - 1;
    tile t;
    const size_t room = (TILE + width + 2 + n_sparse) * width + (16 + n_sparse) * run.stride;
    double *next = open_tile(&t, rows, design, coef, 1, room);
    if (!next)
        return RSIM_NO_MEMORY;
    run.weighted = take(&next, TILE * width);
    run.dense = take(&next, width * width);
    run.seen = take(&next, width);
    run.rejected = take(&next, width);
    run.mixed = take(&next, n_sparse * width);
    run.cells = take(&next, 16 * run.stride);
    run.sparse = next;
    memset(sums, 0, rsim_sums_length(shape) * sizeof(double));
    out.totals[RSIM_LEAST_INDEX] = INFINITY;
    out.totals[RSIM_GREATEST_INDEX] = -INFINITY;

    const sparse_block *diagonal = shape.n_front < shape.n_all ? t.blocks + t.n_blocks - 1 : NULL;
    while (next_tile(&t)) {
        weigh(&t, loss, cutoff, weighting, &run, out.totals);
        for (const sparse_block *s = t.blocks; s < t.blocks + t.n_blocks; s++)
            if (s->count == 1)
                count_levels(&t, s, &run, &out);
        chain_blocks(&t);
        UNROLLED(width, add_numbers(&t, width, &run))
        for (const sparse_block *s = t.blocks; s < t.blocks + t.n_blocks; s++)
            add_block(&t, s, &run, s == diagonal ? out.corner : NULL);
    }
    write_out(&t, &run, &out);
    free(t.memory);
    return RSIM_OK;
}
