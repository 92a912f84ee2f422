/* One Newton step of the penalised objective, and the degrees of freedom that it implies. */
#ifndef RSIM_NEWTON_H
#define RSIM_NEWTON_H

#include "arrow.h"
#include "build.h"
#include "spline.h"

/* Added to the Hessian's diagonal, as a share of it: enough to hold a direction that nothing
 * determines, and too little to slow any that something does. */
#define DAMPING 1e-11
/* How hard a monotone link or a constraint holds its coefficients, in units of all the weight. */
#define TIE 1e7
#define MAX_TIE_ROUNDS 30

typedef struct {
    const rsim_objective *objective;
    arrow hessian, moments;
    double *pivots, *inverse;
    double *descent, *step; /* minus the gradient, and the Newton step */
    /* The normals to the two constraints on the index, and the Hessian's solutions for them, made
     * orthonormal in the product of the one with the other. */
    double *normals[2], *solved[2];
    double *tied; /* 1 where a link's coefficient is held to the one before */
    double *active; /* 1 for each constraint that the step would otherwise break */
    double *slope_weights, least_steepness;
    double *bent, *scratch;
} newton;

/* The link's coefficients less the line through its ends. Its penalty ignores a line, but would not
 * in rounding if it is stiff or the level is large. */
static inline const double *less_chord(newton *s, const double *coef)
{
    const rsim_spline *link = &s->objective->link;
    const ptrdiff_t last = (ptrdiff_t)link->n_knots + 1;
    const double start = link->knots[0];
    const double slope = (coef[last] - coef[0]) / (knot_at(link, last) - start);
    for (ptrdiff_t i = 0; i <= last; i++) {
        const double place = (knot_at(link, i - 2) + knot_at(link, i - 1) + knot_at(link, i)) / 3;
        s->bent[i] = (coef[i] - coef[0]) - slope * (place - start);
    }
    return s->bent;
}

/* s->scratch = S b; returns b'Sb */
static inline double apply_penalty(newton *s, const rsim_penalty *penalty, const double *coef)
{
    const size_t n = penalty->size;
    const int is_link = penalty->first < s->objective->shape.n_link;
    const double *b = is_link ? less_chord(s, coef) : coef + penalty->first;
    double *out = s->scratch;
    for (size_t i = 0; i < n; i++)
        out[i] = penalty->is_diagonal ? penalty->matrix[i] * b[i]
                                      : dot(n, penalty->matrix + i * n, b);
    return greater(dot(n, b, out), 0);
}

/* The link's mean squared slope, from the differences of its coefficients. */
static inline double steepness(const newton *s, const double *coef)
{
    double total = s->least_steepness;
    for (size_t i = 1; i < s->objective->shape.n_link; i++)
        total += s->slope_weights[i] * (coef[i] - coef[i - 1]) * (coef[i] - coef[i - 1]);
    return total;
}

/* Weighs each difference by the rows near it. A link flatter than its own standard error counts as
 * that steep. */
static inline void weigh_slopes(newton *s, const rsim_sums *sums, double dispersion)
{
    const rsim_objective *f = s->objective;
    const size_t n_link = f->shape.n_link;
    const double weight = sums->totals[RSIM_TOTAL_WEIGHT];
    s->least_steepness = n_link ? greater(dispersion / weight, 1e-300) : 1;
    for (size_t i = 1; i < n_link; i++) {
        const double *row = sums->front + i * f->shape.n_front;
        const double near = sum(n_link, row - f->shape.n_front) + sum(n_link, row);
        const ptrdiff_t k = (ptrdiff_t)i;
        const double run = (knot_at(&f->link, k) - knot_at(&f->link, k - 3)) / 3;
        /* A B-spline goes on along its tangent, so rows beyond the knots can count below 0. */
        s->slope_weights[i] = greater(near, 0) / (2 * weight * run * run);
    }
}

/* What one observation of a penalty's strength is worth. */
INLINE double unit_of(const rsim_penalty *penalty, const rsim_solution *at, double steep)
{
    return greater(penalty->in_index ? at->unit * steep : at->unit, 1e-300);
}

/* Adds `stiffness` times half the square of a difference of the link's coefficients to the Hessian,
 * and its pull to `descent`. */
INLINE void tie(const arrow *h, size_t i, double stiffness, const double *coef, double *descent)
{
    row_of(h, i - 1)[i - 1] += stiffness;
    row_of(h, i - 1)[i] -= stiffness;
    row_of(h, i)[i] += stiffness;
    descent[i - 1] += stiffness * (coef[i] - coef[i - 1]);
    descent[i] -= stiffness * (coef[i] - coef[i - 1]);
}

/* What a constraint has to spare at these coefficients. */
INLINE double slack(const rsim_constraint *constraint, const double *coef)
{
    double total = 0;
    for (size_t i = 0; i < constraint->size; i++)
        total += constraint->weight[i] * coef[constraint->place[i]];
    return total;
}

/* As `tie`, for the slack of each active constraint. `weight` is that of all the rows. */
static inline void hold_constraints(newton *s, double weight, const rsim_solution *at)
{
    const rsim_objective *f = s->objective;
    for (size_t k = 0; k < f->n_constraints; k++) {
        const rsim_constraint *c = f->constraints + k;
        const int in_index = f->in_index[c->place[0] - f->shape.n_link] != 0;
        const double stiffness = s->active[k] * TIE * weight * (in_index ? at->steepness : 1);
        for (size_t i = 0; i < c->size; i++) {
            s->step[c->place[i]] -= stiffness * c->weight[i] * slack(c, at->coef);
            for (size_t j = 0; j <= i; j++)
                row_of(&s->hessian, c->place[i])[c->place[j]] +=
                    stiffness * c->weight[i] * c->weight[j];
        }
    }
}

static inline void add_penalties(newton *s, const rsim_solution *at)
{
    const rsim_objective *f = s->objective;
    double on_slope = 0;
    for (size_t k = 0; k < f->n_penalties; k++) {
        const rsim_penalty *penalty = f->penalties + k;
        const size_t n = penalty->size, first = penalty->first;
        const double strength = at->smoothing[k] * unit_of(penalty, at, at->steepness);
        const double form = apply_penalty(s, penalty, at->coef);
        on_slope += penalty->in_index ? at->smoothing[k] * at->unit * form : 0;
        add_multiple(n, -strength, s->scratch, s->descent + first);
        for (size_t i = 0; i < n; i++)
            if (penalty->is_diagonal)
                *diagonal_of(&s->hessian, first + i) += strength * penalty->matrix[i];
            else
                add_multiple(n, strength, penalty->matrix + i * n,
                             row_of(&s->hessian, first + i) + first);
    }
    for (size_t i = 1; i < f->shape.n_link; i++)
        tie(&s->hessian, i, on_slope * s->slope_weights[i], at->coef, s->descent);
}

/* The Hessian is the working cross-product over `gain`. One observation's worth of the index's
 * moments is added, which keeps the index from turning far where the link is flat.
 *
 * The cross-product omits the scores times the link's curvature. That term grows as the root of a
 * coefficient's rows, and so does Levenberg and Marquardt's `damping`, which stands in for it. */
static inline void assemble(newton *s, const rsim_sums *sums, double gain, double damping,
                            const rsim_solution *at)
{
    const rsim_objective *f = s->objective;
    const size_t n_link = f->shape.n_link, n_front = f->shape.n_front, n_all = f->shape.n_all;
    const arrow *h = &s->hessian;
    damping *= at->unit * at->steepness * sqrt(sums->totals[RSIM_TOTAL_COUNT] / f->row_weight);
    memset(h->front, 0, (n_all + 4) * h->stride * sizeof(double));
    for (size_t i = 0; i < n_all; i++) {
        add_multiple(n_front, 1 / gain, sums->front + i * n_front, row_of(h, i));
        if (i >= n_front)
            *diagonal_of(h, i) = sums->corner[i - n_front] / gain;
        *diagonal_of(h, i) *= 1 + DAMPING;
        if (f->moments && i >= n_link) {
            add_multiple(n_front - n_link, at->dispersion, row_of(&s->moments, i - n_link),
                         row_of(h, i) + n_link);
            if (i >= n_front)
                *diagonal_of(h, i) += at->dispersion * *diagonal_of(&s->moments, i - n_link);
            *diagonal_of(h, i) += damping * sqrt(*diagonal_of(&s->moments, i - n_link));
        }
    }
    memcpy(s->descent, sums->score, n_all * sizeof(double));
    add_penalties(s, at);

    memcpy(s->step, s->descent, n_all * sizeof(double));
    for (size_t i = 1; i < n_link; i++)
        tie(h, i, s->tied[i] * TIE * sums->totals[RSIM_TOTAL_WEIGHT], at->coef, s->step);
    hold_constraints(s, sums->totals[RSIM_TOTAL_WEIGHT], at);
    for (size_t i = 0; i < n_all; i++)
        if (f->is_free[i] == 0)
            *diagonal_of(h, i) = -1; /* which gives it no pivot */
}

/* The step, kept in the plane on which the index's mean and variance do not change. */
static inline void solve_on_plane(newton *s, const double *coef)
{
    const rsim_objective *f = s->objective;
    const size_t n_link = f->shape.n_link, n_all = f->shape.n_all;
    factorise(&s->hessian, s->pivots);
    solve(&s->hessian, s->pivots, s->step);
    for (size_t k = 0; k < (f->moments ? 2 : 0); k++) {
        double *normal = s->normals[k], *solved = s->solved[k];
        if (k == 1)
            multiply(&s->moments, coef + n_link, normal + n_link);
        memcpy(solved, normal, n_all * sizeof(double));
        solve(&s->hessian, s->pivots, solved);
        if (k == 1)
            add_multiple(n_all, -dot(n_all, normal, s->solved[0]), s->solved[0], solved);
        const double length2 = dot(n_all, normal, solved);
        const double per_length = length2 > 0 ? 1 / sqrt(length2) : 0;
        for (size_t i = 0; i < n_all; i++)
            solved[i] *= per_length;
        add_multiple(n_all, -dot(n_all, normal, s->step) * per_length, solved, s->step);
    }
}

/* A monotone link ties the coefficients that would otherwise fall, and the constraints that would
 * be broken are held, until those stay the same. */
static inline void find_step(newton *s, const rsim_sums *sums, double gain, double damping,
                             const rsim_solution *at)
{
    const double *coef = at->coef;
    for (int round = 0, changed = 1; changed && round < MAX_TIE_ROUNDS; round++) {
        assemble(s, sums, gain, damping, at);
        solve_on_plane(s, coef);
        changed = 0;
        for (size_t i = 1; i < (s->objective->monotone ? s->objective->shape.n_link : 0); i++) {
            const double falls = coef[i] + s->step[i] < coef[i - 1] + s->step[i - 1];
            changed |= falls != s->tied[i];
            s->tied[i] = falls;
        }
        for (size_t k = 0; k < s->objective->n_constraints; k++) {
            const rsim_constraint *constraint = s->objective->constraints + k;
            const double breaks = slack(constraint, coef) + slack(constraint, s->step) < 0;
            changed |= breaks != s->active[k];
            s->active[k] = breaks;
        }
    }
    /* A held constraint gives a little, and that must not count as a gain still to be had. */
    for (size_t k = 0; k < s->objective->n_constraints; k++) {
        const rsim_constraint *c = s->objective->constraints + k;
        s->step[c->place[0]] -= s->active[k] * (slack(c, coef) + slack(c, s->step)) / c->weight[0];
    }
}

/* An entry of the inverse Hessian on that plane, with i <= j. */
INLINE double inverse_at(const newton *s, size_t i, size_t j)
{
    const size_t stride = s->hessian.stride, is_corner = j >= s->hessian.n_front;
    const size_t from = is_corner ? 0 : j / 4 * 4;
    return dot(stride - from, s->inverse + i * stride + from, s->inverse + j * stride + from) +
           (is_corner ? s->pivots[j] * s->pivots[j] : 0) - s->solved[0][i] * s->solved[0][j] -
           s->solved[1][i] * s->solved[1][j];
}

/* Each penalty's `edf`; returns the degrees of freedom of the whole fit. */
static inline double count_edf(newton *s, rsim_solution *at)
{
    const rsim_objective *f = s->objective;
    invert(&s->hessian, s->pivots, s->inverse);
    double total_edf = f->moments ? -2 : 0;
    for (size_t i = 0; i < f->shape.n_all; i++)
        total_edf += (s->pivots[i] > 0) - (i < f->shape.n_link ? s->tied[i] / 2 : 0);
    for (size_t k = 0; k < f->n_penalties; k++) {
        const rsim_penalty *penalty = f->penalties + k;
        const size_t n = penalty->size, first = penalty->first;
        double trace = 0;
        for (size_t i = 0; i < n; i++)
            for (size_t j = i; j < (penalty->is_diagonal ? i + 1 : n); j++) {
                const double entry = penalty->matrix[penalty->is_diagonal ? i : i * n + j];
                if (entry != 0)
                    trace += (i == j ? 1 : 2) * entry * inverse_at(s, first + i, first + j);
            }
        const double taken = at->smoothing[k] * unit_of(penalty, at, at->steepness) * trace;
        at->edf[k] = penalty->rank - taken;
        total_edf -= taken;
    }
    for (size_t k = 0; k < f->n_constraints; k++) { /* each active one takes about 1 */
        const size_t place = f->constraints[k].place[0];
        const double taken = s->active[k] * f->is_free[place];
        total_edf -= taken;
        for (size_t j = 0; j < f->n_penalties; j++)
            if (!f->penalties[j].is_diagonal &&
                place - f->penalties[j].first < f->penalties[j].size)
                at->edf[j] -= taken;
    }
    return greater(total_edf, 1);
}

#endif
