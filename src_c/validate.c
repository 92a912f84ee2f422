/* Cross-validation of the link's stiffness, with every candidate in a lane of its own. */
#include "build.h"
#include "spline.h"

/* For each coefficient: its row of a banded cross-product, from the diagonal on, and its score. */
enum { BAND = 4, SCORE = 4, SUMMED = 5 };

typedef struct {
    int32_t cell[TILE];
    double a[TILE], case_weight[TILE], basis[4 * TILE];
} placed;

static void place_rows(const rsim_rows *rows, const spline_table *table, size_t first, size_t n,
                       placed *p)
{
    double slope[TILE];
    read_table(table, n, rows->x + first, p->cell, p->a, slope, p->basis);
    for (size_t i = 0; i < n; i++) {
        p->a[i] += rows->offset ? rows->offset[first + i] : 0;
        p->case_weight[i] = rows->frequency ? rows->frequency[first + i] : 1;
    }
}

/* Each fold's sums, after those of the rows that are in none. Returns the gain. */
static double sum_folds(const rsim_validation *v, const rsim_loss *loss, const spline_table *table,
                        double *sums)
{
    const rsim_rows *rows = v->rows;
    double total_weight = 0, total_hessian = 0;
    for (size_t first = 0; first < rows->n; first += TILE) {
        const size_t n = fewer(TILE, rows->n - first);
        double deviance[TILE], value[TILE], score[TILE], hessian[TILE], weight[TILE];
        const rsim_terms terms = {deviance, value, score, hessian, weight};
        placed p;
        place_rows(rows, table, first, n, &p);
        const double *precision = rows->precision ? rows->precision + first : NULL;
        BUILT(terms)(loss, n, rows->y + first, p.a, precision, &terms);
        total_weight += dot(n, p.case_weight, weight);
        total_hessian += dot(n, p.case_weight, hessian);
        for (size_t i = 0; i < n; i++) {
            const size_t part = v->fold[first + i] < 0 ? 0 : (size_t)v->fold[first + i] + 1;
            double *out = sums + (part * (v->link.n_knots + 2) + (size_t)p.cell[i]) * SUMMED;
            const double *b = p.basis + 4 * i;
            for (size_t r = 0; r < 4; r++) {
                for (size_t k = r; k < 4; k++)
                    out[r * SUMMED + k - r] += p.case_weight[i] * weight[i] * b[r] * b[k];
                out[r * SUMMED + SCORE] += p.case_weight[i] * score[i] * b[r];
            }
        }
    }
    return total_weight > 0 ? 1 / clamp(total_hessian / total_weight, 0.5, 1) : 1;
}

/* One fold's steps, K by m, by a banded LDL' in `band`, K + 3 by BAND by m. The strengths are
 * scaled by the share of the weight that trains, so that they stand for the same bandwidths. */
static void step_fold(const rsim_validation *v, const double *all, const double *held, double gain,
                      size_t m, const double *smoothing, double *restrict band,
                      double *restrict step)
{
    const size_t n = v->link.n_knots + 2;
    double mass = 0, trained = 0;
    for (size_t i = 0; i < n; i++) {
        mass += all[i * SUMMED];
        trained += all[i * SUMMED] - held[i * SUMMED];
    }
    const double share = greater(trained / mass, 1e-3);
    for (size_t i = 0; i < n; i++) {
        const double pull = dot(n, v->penalty + i * n, v->coef);
        for (size_t k = 0; k < BAND; k++) {
            const double data = (all[i * SUMMED + k] - held[i * SUMMED + k]) / gain;
            const double damped = data + (k ? 0 : 1e-10 * mass);
            const double penalty = i + k < n ? share * v->penalty[i * n + i + k] : 0;
            for (size_t c = 0; c < m; c++)
                band[(i * BAND + k) * m + c] = damped + smoothing[c] * penalty;
        }
        for (size_t c = 0; c < m; c++)
            step[i * m + c] =
                all[i * SUMMED + SCORE] - held[i * SUMMED + SCORE] - share * smoothing[c] * pull;
    }
    for (size_t c = 0; c < m; c += LANES) {
        for (size_t i = 0; i < n; i++) {
            double *row = band + i * BAND * m + c;
            const vec inverse = 1 / load(row);
            store(row, inverse);
            for (size_t k = 1; k < fewer(BAND, n - i); k++) {
                const vec factor = load(row + k * m) * inverse;
                for (size_t j = k; j < BAND; j++) {
                    double *entry = row + (k * BAND + j - k) * m;
                    store(entry, load(entry) - factor * load(row + j * m));
                }
                double *later = step + (i + k) * m + c;
                store(later, load(later) - factor * load(step + i * m + c));
            }
        }
        for (size_t i = n; i-- > 0;) {
            const double *row = band + i * BAND * m + c;
            vec rest = load(step + i * m + c);
            for (size_t k = 1; k < fewer(BAND, n - i); k++)
                rest -= load(row + k * m) * load(step + (i + k) * m + c);
            store(step + i * m + c, rest * load(row));
        }
    }
}

/* `room` holds 8 * TILE * m. */
static void score_folds(const rsim_validation *v, const rsim_loss *loss, const spline_table *table,
                        size_t m, const double *steps, double *room, double *out)
{
    const rsim_rows *rows = v->rows;
    const size_t size = TILE * m;
    double *y = room, *a = y + size, *precision = a + size, *rest = precision + size;
    const rsim_terms terms = {rest, rest + size, rest + 2 * size, rest + 3 * size, rest + 4 * size};
    for (size_t first = 0; first < rows->n; first += TILE) {
        const size_t n = fewer(TILE, rows->n - first);
        size_t count = 0;
        placed p;
        place_rows(rows, table, first, n, &p);
        for (size_t i = 0; i < n; i++) {
            if (v->fold[first + i] < 0)
                continue;
            const size_t fold = (size_t)v->fold[first + i];
            const size_t place = fold * (v->link.n_knots + 2) + (size_t)p.cell[i];
            for (size_t c = 0; c < m; c += LANES) {
                const vec zero = {0};
                vec moved = zero + p.a[i];
                for (size_t r = 0; r < 4; r++)
                    moved += p.basis[4 * i + r] * load(steps + (place + r) * m + c);
                store(a + count * m + c, moved);
                store(y + count * m + c, zero + rows->y[first + i]);
                if (rows->precision)
                    store(precision + count * m + c, zero + rows->precision[first + i]);
            }
            p.case_weight[count++] = p.case_weight[i];
        }
        BUILT(terms)(loss, count * m, y, a, rows->precision ? precision : NULL, &terms);
        for (size_t i = 0; i < count; i++)
            add_padded(m, p.case_weight[i], terms.loss + i * m, out);
    }
}

rsim_status BUILT(validate)(const rsim_validation *v, const rsim_loss *loss, size_t m,
                            const double *smoothing, double *out)
{
    const size_t n = v->link.n_knots + 2, width = padded(m), part = n * SUMMED;
    const size_t size = table_room(&v->link) + (2 + (BAND + v->n_folds) * n + 8 * TILE) * width;
    void *memory;
    double *next = open_workspace(size + (v->n_folds + 1) * part, &memory);
    if (!next)
        return RSIM_NO_MEMORY;
    const spline_table table = make_table(&v->link, v->coef, &next);
    double *lanes = take(&next, width), *totals = take(&next, width);
    double *band = take(&next, BAND * n * width), *steps = take(&next, v->n_folds * n * width);
    double *room = take(&next, 8 * TILE * width), *all = next;
    for (size_t c = 0; c < width; c++)
        lanes[c] = smoothing[fewer(c, m - 1)];

    const double gain = sum_folds(v, loss, &table, all);
    for (size_t k = 1; k <= v->n_folds; k++)
        add_multiple(part, 1, all + k * part, all);
    for (size_t k = 0; k < v->n_folds; k++)
        step_fold(v, all, all + (k + 1) * part, gain, width, lanes, band, steps + k * n * width);
    score_folds(v, loss, &table, width, steps, room, totals);
    memcpy(out, totals, m * sizeof(double));
    free(memory);
    return RSIM_OK;
}
