/* A block term's own equations: one small banded system for each group of its table.
 *
 * The lanes of a vector hold the same system at different smoothing parameters, so the search for
 * the best one costs little more than one solve. Row j of a banded matrix holds the entries
 * (j, j) to (j, j + band).
 */
#include <math.h>

#include "build.h"
#include "simd.h"

/* A product of this many pivots, each over its smoothing parameter, cannot overflow. */
#define PIVOTS_PER_LOG 12

typedef struct {
    size_t size, band;
    vec *matrix, *rhs, *spare;
} banded;

INLINE vec *row_of(const banded *s, size_t j) { return s->matrix + j * (s->band + 1); }
INLINE size_t reach_of(const banded *s, size_t j) { return fewer(s->band, s->size - 1 - j); }

INLINE double first_lane(vec v)
{
    double lanes[LANES];
    store(lanes, v);
    return lanes[0];
}

/* G + smoothing Q, and the score plus G times the present coefficients. */
static void assemble(const rsim_block_system *system, size_t group, vec smoothing, const banded *s)
{
    const size_t size = s->size, first = group * size, across = system->shape.n_inner;
    const size_t n_diagonals = rsim_n_diagonals(system->shape.n_hats);
    const size_t offsets[] = {0, 1, across - 1, across, across + 1};
    const double *gram = system->gram + first * n_diagonals, *coef = system->coef + first;
    for (size_t k = 0; k < size * (s->band + 1); k++)
        s->matrix[k] = smoothing * system->prior[k];
    for (size_t j = 0; j < size; j++)
        s->rhs[j] = (vec){0} + (system->score[first + j] + gram[j * n_diagonals] * coef[j]);
    for (size_t j = 0; j < size; j++, gram += n_diagonals) {
        row_of(s, j)[0] += gram[0];
        for (size_t k = 1; k < n_diagonals && offsets[k] <= reach_of(s, j); k++) {
            row_of(s, j)[offsets[k]] += gram[k];
            s->rhs[j] += gram[k] * coef[j + offsets[k]];
            s->rhs[j + offsets[k]] += gram[k] * coef[j];
        }
    }
}

/* One step of L D L', with the forward substitution. Row j is left with 1 / D and L's column. */
INLINE void eliminate(const banded *s, size_t j)
{
    vec *restrict row = row_of(s, j);
    const size_t reach = reach_of(s, j);
    row[0] = 1 / row[0];
    for (size_t d = 1; d <= reach; d++) {
        const vec factor = row[d] * row[0];
        vec *restrict below = row_of(s, j + d);
        for (size_t e = d; e <= reach; e++)
            below[e - d] -= factor * row[e];
        s->rhs[j + d] -= factor * s->rhs[j];
        row[d] = factor;
    }
}

static void substitute_back(const banded *s, double *coef)
{
    for (size_t j = s->size; j-- > 0;) {
        const vec *row = row_of(s, j);
        s->rhs[j] *= row[0];
        for (size_t d = 1; d <= reach_of(s, j); d++)
            s->rhs[j] -= row[d] * s->rhs[j + d];
        coef[j] = first_lane(s->rhs[j]);
    }
}

/* Takahashi's recurrence: the band of the inverse needs no entry outside it. */
static void invert_band(const banded *s, double *diagonal)
{
    for (size_t j = s->size; j-- > 0;) {
        vec *row = row_of(s, j), *factors = s->spare;
        const size_t reach = reach_of(s, j);
        for (size_t d = 1; d <= reach; d++)
            factors[d] = row[d];
        for (size_t d = 1; d <= reach; d++) {
            vec entry = {0};
            for (size_t e = 1; e <= reach; e++)
                entry -= factors[e] * (e < d ? row_of(s, j + e)[d - e] : row_of(s, j + d)[e - d]);
            row[d] = entry;
            row[0] -= factors[d] * entry;
        }
        diagonal[j] = first_lane(row[0]);
    }
}

static void add_logs(vec *product, double *totals)
{
    double lanes[LANES];
    store(lanes, *product);
    for (size_t k = 0; k < LANES; k++)
        totals[k] -= log(lanes[k]);
    *product = (vec){0} + 1;
}

rsim_status BUILT(block_solve)(const rsim_block_system *system, size_t m, const double *smoothing,
                               double *totals, double *coef, double *variance)
{
    const size_t size = system->group_size, width = system->band + 1;
    const size_t n_groups = system->shape.n_outer * system->shape.n_inner / size;
    void *memory;
    vec *room = (vec *)open_workspace(LANES * (size * width + size + width), &memory);
    if (!room)
        return RSIM_NO_MEMORY;
    const banded s = {size, system->band, room, room + size * width, room + size * (width + 1)};
    for (size_t first = 0; first < m; first += LANES) {
        double lanes[LANES], log_det[LANES] = {0};
        for (size_t k = 0; k < LANES; k++)
            lanes[k] = smoothing[fewer(first + k, m - 1)];
        const vec each = load(lanes);
        vec explained = {0}, product = (vec){0} + 1;
        for (size_t group = 0, pending = 0; group < n_groups; group++) {
            assemble(system, group, each, &s);
            for (size_t j = 0; j < size; j++) {
                eliminate(&s, j);
                explained += s.rhs[j] * s.rhs[j] * row_of(&s, j)[0];
                product *= each * row_of(&s, j)[0];
                if (++pending % PIVOTS_PER_LOG == 0)
                    add_logs(&product, log_det);
            }
            if (first == 0 && coef)
                substitute_back(&s, coef + group * size);
            if (first == 0 && variance)
                invert_band(&s, variance + group * size);
        }
        add_logs(&product, log_det);
        store(lanes, explained);
        memcpy(totals + first, lanes, fewer(LANES, m - first) * sizeof(double));
        memcpy(totals + m + first, log_det, fewer(LANES, m - first) * sizeof(double));
    }
    free(memory);
    return RSIM_OK;
}
