/* The solver: Newton steps on the penalised objective, each checked by a line search. */
#include "newton.h"

/* The working weights overstate the curvature, but are not trusted to do so by more than this. */
#define MOST_GAIN 2.5
/* In radians. The link's slope says nothing about directions further off than this. */
#define MAX_TURN 0.5
/* A step that does not help is cut to this share, at most this many times. */
#define BACKTRACK 0.3
#define MAX_BACKTRACKS 8
/* Objectives that differ by less than this share are the same but for rounding. */
#define ROUNDING 1e-12
/* An update multiplies or divides a strength by no more than this. */
#define MOST_UPDATE 30.0
/* Strengths have settled when they would move less than this many degrees of freedom, per standard
 * error of tolerance. */
#define SETTLED 2.0
/* In standard errors: a fit has converged if it is this near its minimum. The control may ask for
 * more digits, but steps beyond the usual number ask for ever fewer of those, and after half
 * of all that are allowed, for none. */
#define CONVERGED 0.15
#define USUAL_STEPS 8
/* The index is damped once a step has proved twice too long, by at least and at most this much. */
#define LEAST_DAMPING 0.05
#define MOST_DAMPING 10.0

static double penalised(newton *s, const rsim_solution *at, const double *sums, const double *coef)
{
    const rsim_objective *f = s->objective;
    const double steep = steepness(s, coef);
    double value = sums[RSIM_TOTAL_LOSS];
    for (size_t k = 0; k < f->n_penalties; k++) {
        const double form = apply_penalty(s, f->penalties + k, coef);
        value += at->smoothing[k] * unit_of(f->penalties + k, at, steep) * form / 2;
    }
    return value;
}

/* The variance of the index with these coefficients. */
static double variance_of(newton *s, const double *coef)
{
    const size_t n_link = s->objective->shape.n_link;
    multiply(&s->moments, coef + n_link, s->scratch);
    return dot(s->moments.n_all, coef + n_link, s->scratch);
}

/* out = coef + length * step, brought back to an index of variance 1. `out` may be `coef`. */
static void advance(newton *s, const double *coef, double length, double *out)
{
    const rsim_objective *f = s->objective;
    const size_t n_link = f->shape.n_link;
    for (size_t i = 0; i < f->shape.n_all; i++)
        out[i] = coef[i] + length * s->step[i];
    for (size_t i = 1; i < (f->monotone ? n_link : 0); i++)
        out[i] = greater(out[i], out[i - 1]);
    for (const rsim_constraint *c = f->constraints; c < f->constraints + f->n_constraints; c++)
        out[c->place[0]] -= lesser(slack(c, out), 0) / c->weight[0];
    if (!f->moments)
        return;
    const double per_spread = 1 / sqrt(variance_of(s, out));
    for (size_t i = n_link; i < f->shape.n_all; i++)
        out[i] *= f->in_index[i - n_link] != 0 ? per_spread : 1;
}

/* Fellner and Schall: at the best smoothing parameter, a penalty is the dispersion times its edf.
 * Returns the most degrees of freedom that an update might move, over their standard error. */
static double propose_smoothing(newton *s, const rsim_solution *at, double *ahead, double *proposed)
{
    const rsim_objective *f = s->objective;
    /* The edf jump whenever a constraint is taken up or let go, so full updates could cycle. */
    const int is_constrained = f->monotone || f->n_constraints > 0;
    const double pace = is_constrained ? clamp(3 - (double)at->n_steps / USUAL_STEPS, 0, 1) : 1;
    double most = 0;
    for (size_t i = 0; i < f->shape.n_all; i++)
        ahead[i] = at->coef[i] + s->step[i];
    /* A step that turns the index far flattens the link, but only until the index has turned. Taken
     * at its word, it would stiffen the terms, which flattens the link further. */
    const double steep = greater(steepness(s, ahead), at->steepness);
    for (size_t k = 0; k < f->n_penalties; k++) {
        const rsim_penalty *penalty = f->penalties + k;
        const double now = at->smoothing[k], edf = greater(at->edf[k], 0);
        const double form = unit_of(penalty, at, steep) * apply_penalty(s, penalty, ahead);
        const double expected = at->dispersion * penalty->design_effect * edf;
        /* This is at least the fall in edf for each unit of the strength's logarithm. */
        const double sensitivity = edf * greater(1 - edf / greater(penalty->rank, 1), 0);
        const double best = penalty->fixed_edf > 0
                                ? now * exp((edf - penalty->fixed_edf) / greater(sensitivity, 1e-9))
                                : expected / form;
        const double update = now * pow(clamp(best / now, 1 / MOST_UPDATE, MOST_UPDATE), pace);
        proposed[k] = clamp(update, penalty->least, penalty->most);
        const double larger = greater(proposed[k], now), smaller = lesser(proposed[k], now);
        if (larger > smaller)
            most = greater(most, (larger / smaller - 1) * sensitivity / sqrt(1 + edf));
    }
    return most;
}

static double dispersion_of(const rsim_objective *f, const double *totals, double gain,
                            double total_edf)
{
    const double spent = (total_edf + f->block_edf) * f->row_weight;
    const double kept = totals[RSIM_TOTAL_COUNT] - totals[RSIM_TOTAL_REJECTED];
    const double unspent = greater(1 - spent / kept, 0.05);
    const double ratio = totals[RSIM_TOTAL_SCORE2] * gain / totals[RSIM_TOTAL_WEIGHT] / unspent;
    const double rounding = ROUNDING * ROUNDING * fabs(totals[RSIM_TOTAL_LOSS]);
    return f->row_weight * greater(greater(ratio, rounding), f->least_dispersion);
}

/* Under a tiny c, the penalties can gain more than all the rows can lose. A fit must keep most. */
static int gives_up(const double *totals, const double *trial)
{
    const double lost = trial[RSIM_TOTAL_REJECTED];
    return lost > totals[RSIM_TOTAL_REJECTED] && lost > trial[RSIM_TOTAL_COUNT] / 2;
}

static int open_newton(newton *s, const rsim_objective *f, size_t extra, void **memory)
{
    const size_t n_link = f->shape.n_link, n_front = f->shape.n_front, n_all = f->shape.n_all;
    const size_t stride = padded(n_front), length = padded(n_all);
    double *next = open_workspace(2 * (n_all + 4) * stride + 13 * length + extra, memory);
    if (!next)
        return 0;
    s->objective = f;
    s->inverse = take(&next, (n_all + 4) * stride);
    s->hessian = (arrow){n_front, n_all, stride, NULL, take(&next, (n_all + 4) * stride)};
    double **vectors[] = {&s->hessian.corner, &s->pivots,        &s->descent, &s->step,
                          s->normals,         s->normals + 1,    s->solved,   s->solved + 1,
                          &s->tied,           &s->slope_weights, &s->bent,    &s->active,
                          &s->scratch};
    for (size_t k = 0; k < 13; k++)
        *vectors[k] = take(&next, length);
    if (f->moments) {
        double *corner = (double *)(uintptr_t)f->moments; /* this arrow is only read */
        s->moments = (arrow){n_front - n_link, n_all - n_link, n_front - n_link, corner,
                             corner + n_all - n_front};
        for (size_t i = n_link; i < n_all; i++) /* an entry's product with the constant: its mean */
            s->normals[0][i] = row_of(&s->moments, i - n_link)[f->constant - n_link];
    }
    return 1;
}

rsim_status BUILT(minimise)(const rsim_objective *f, const rsim_control *control, rsim_solution *at)
{
    const size_t n_all = f->shape.n_all, n_sums = rsim_sums_length(f->shape);
    const rsim_sums sums = rsim_sums_in(at->sums, f->shape);
    newton s;
    void *memory;
    if (!open_newton(&s, f, n_all + f->n_penalties + n_sums, &memory))
        return RSIM_NO_MEMORY;
    double *trial = s.scratch + padded(n_all), *proposed = trial + n_all;
    double *trial_sums = proposed + f->n_penalties;

    double before = 0, length = 1, damping = 0;
    if (f->n_constraints > 0) /* no step could improve on a start that broke them */
        advance(&s, at->coef, 0, at->coef);
    rsim_status status = f->sweep(f->context, at->coef, at->sums);
    at->converged = 0;
    at->dispersion = f->row_weight * f->least_dispersion;
    if (at->unit == 0)
        at->unit = f->row_weight * sums.totals[RSIM_TOTAL_WEIGHT] / sums.totals[RSIM_TOTAL_COUNT];
    for (size_t k = 0; k < f->n_penalties; k++)
        at->smoothing[k] = clamp(at->smoothing[k], f->penalties[k].least, f->penalties[k].most);
    at->value = sums.totals[RSIM_TOTAL_LOSS]; /* all there is to say if no row has any weight */
    for (at->n_steps = 0; status == RSIM_OK && sums.totals[RSIM_TOTAL_WEIGHT] > 0;) {
        const double weight = sums.totals[RSIM_TOTAL_WEIGHT];
        const double hessian = sums.totals[RSIM_TOTAL_HESSIAN];
        const double gain = weight / clamp(hessian, weight / MOST_GAIN, weight);
        weigh_slopes(&s, &sums, dispersion_of(f, sums.totals, 1, 0));
        at->steepness = steepness(&s, at->coef);
        double unsettled = 0;
        for (size_t update = 1;; update++) {
            at->dispersion = dispersion_of(f, sums.totals, gain, at->total_edf);
            find_step(&s, &sums, gain, 0, at);
            if (control->max_updates == 0)
                break;
            at->total_edf = count_edf(&s, at);
            unsettled = propose_smoothing(&s, at, trial, proposed) / SETTLED;
            if (update == control->max_updates || unsettled <= control->tolerance)
                break;
            memcpy(at->smoothing, proposed, f->n_penalties * sizeof(double));
        }
        at->value = penalised(&s, at, at->sums, at->coef);
        if (at->n_steps == control->max_steps)
            break;
        if (damping > 0 && control->max_updates > 0) /* it must not enter the edf */
            find_step(&s, &sums, gain, damping, at);

        /* The decrement is the step's squared length in standard errors, times the dispersion. */
        const double decrement = dot(n_all, s.descent, s.step);
        const double rate = before > 0 ? clamp(sqrt(decrement / before), 0.05, 0.8) : 0.3;
        const double left = decrement * (rate / (1 - rate)) * (rate / (1 - rate));
        const double turn = f->moments ? sqrt(greater(variance_of(&s, s.step), 0)) : 0;
        length = lesser(length, MAX_TURN / turn);
        at->n_steps++;
        const double distance = greater(
            unsettled, sqrt(greater(left, 0) / (at->dispersion * greater(at->total_edf, 1))));
        const double lateness = greater((double)at->n_steps / USUAL_STEPS, 1);
        const double enough = greater(control->tolerance, CONVERGED);
        at->converged = distance <= enough && turn < MAX_TURN / 4;
        const int has_digits = distance <= control->tolerance * lateness * lateness;
        if (at->converged && (has_digits || 2 * at->n_steps > control->max_steps)) {
            if (decrement > 0) { /* too short a step to need checking */
                advance(&s, at->coef, lesser(length, 1), at->coef);
                at->value -= decrement / 2;
            }
            break;
        }
        double fall = -1;
        for (int k = 0; k <= MAX_BACKTRACKS && status == RSIM_OK; k++, length *= BACKTRACK) {
            advance(&s, at->coef, length, trial);
            status = f->sweep(f->context, trial, trial_sums);
            fall = at->value - penalised(&s, at, trial_sums, trial) + ROUNDING * fabs(at->value);
            fall = gives_up(sums.totals, trial_sums) ? -1 : fall;
            if (fall >= 0)
                break;
        }
        if (!(fall >= 0)) { /* no step helps, which is as it should be if rounding hides the gain */
            at->converged |= decrement < 1e3 * ROUNDING * fabs(at->value);
            break;
        }
        memcpy(at->coef, trial, n_all * sizeof(double));
        memcpy(at->sums, trial_sums, n_sums * sizeof(double));
        if (control->max_updates > 0)
            memcpy(at->smoothing, proposed, f->n_penalties * sizeof(double));
        /* The next step goes half-way to the length that would have been best for this one. Once
         * rounding hides which that was, a short length stays, or steps would overshoot again. */
        const double best = length / (2 * greater(1 - fall / (length * decrement), 0.2));
        length = decrement > 1e3 * ROUNDING * fabs(at->value) ? sqrt(clamp(best, 0.1, 3))
                                                              : lesser(length, 1);
        before = decrement;
        if (f->moments && best < 0.5)
            damping = clamp(4 * damping, LEAST_DAMPING, MOST_DAMPING);
        else if (best > 0.9)
            damping = damping > LEAST_DAMPING ? damping / 2 : 0;
    }
    if (status == RSIM_OK && control->max_updates == 0 && sums.totals[RSIM_TOTAL_WEIGHT] > 0)
        at->total_edf = count_edf(&s, at);
    free(memory);
    return status;
}
