/* The local-linear smoother on binned sums. Its cost depends on the knots, not on the rows. */
#include <math.h>

#include "build.h"
#include "kernel.h"

/* No knot may supply more than this share of a window's least mass. A row is split between two
 * knots, so a window always spans more than one cluster of tied rows, and has a slope. */
#define MAX_SHARE 0.25
/* A bandwidth of this many mean distances to the nearest rows keeps them well inside the window.
 * In the order of rsim_kernel; all three windows have about the same standard deviation. */
static const double WIDENING[] = {2.3, 2.7, 1.0};
/* Density is measured over this distance, in standard deviations of the index. */
#define DENSITY_SPAN 1.5

/* Knots whose local lines are fitted side by side, one to a lane, so that no sum crosses lanes. */
#define GROUP 8
#define VECTORS (GROUP / LANES)

/* The knots that hold any weight. */
typedef struct {
    size_t n, *knot;
    double *place, *mass, *response;
} support;

/* The part of the support that a group's windows cover, and n by GROUP weights on it. */
typedef struct {
    size_t first, n;
    double *weights;
} band;

typedef struct {
    const rsim_smoother *smoother;
    support s;
    size_t n_groups;
    band *bands;
    /* For each knot, in whole groups: its place, the factor on its bandwidth, and the least one. */
    double *at, *stretch, *least;
    double *fitted, *residual, *weights;
    void *memory, *unzeroed;
} plan;

/* The mean distance to the nearest `wanted` units of mass: unlike the distance to the last of
 * them, it is continuous in the masses. `right` counts the places below `at`. */
static double nearest_distance(const support *s, double at, size_t right, double wanted)
{
    double found = 0, moment = 0;
    for (size_t left = right; found < wanted && (left > 0 || right < s->n);) {
        const int go_left =
            right == s->n || (left > 0 && at - s->place[left - 1] < s->place[right] - at);
        const size_t j = go_left ? --left : right++;
        const double mass = lesser(s->mass[j], MAX_SHARE * wanted);
        moment += lesser(mass, wanted - found) * fabs(s->place[j] - at);
        found += mass;
    }
    return moment / lesser(found, wanted);
}

/* The mass near each knot under a triangular kernel, from running sums. */
static void find_density(const rsim_smoother *smoother, const support *s, double *density)
{
    static const double CORNER[] = {-DENSITY_SPAN, 0, DENSITY_SPAN}, BEND[] = {1, -2, 1};
    memset(density, 0, smoother->n_knots * sizeof(double));
    for (int c = 0; c < 3; c++) {
        double mass = 0, moment = 0;
        for (size_t i = 0, j = 0; i < smoother->n_knots; i++) {
            const double corner = smoother->knots[i] + CORNER[c];
            for (; j < s->n && s->place[j] < corner; j++) {
                mass += s->mass[j];
                moment += s->mass[j] * s->place[j];
            }
            density[i] += BEND[c] * (mass * corner - moment);
        }
    }
}

/* A bias-corrected smoother does best with a bandwidth that goes as density^(-1/9); the eighth
 * root is as good, and needs no logarithm. */
static void find_stretch(const rsim_smoother *smoother, const support *s, double *stretch)
{
    find_density(smoother, s, stretch);
    /* In shares, since the classical loss can give masses whose squares overflow. */
    const double per_mass = 1 / sum(s->n, s->mass);
    double typical = 0;
    for (size_t j = 0; j < s->n; j++)
        typical += s->mass[j] * per_mass * stretch[s->knot[j]];
    for (size_t i = 0; i < smoother->n_knots; i++)
        stretch[i] = sqrt(sqrt(sqrt(typical / greater(stretch[i], typical / 256))));
}

/* All that does not depend on the bandwidth. The last group is filled up with the last knot. */
static void shape_windows(const plan *p)
{
    const rsim_smoother *smoother = p->smoother;
    const size_t knots = smoother->n_knots;
    if (smoother->refined)
        find_stretch(smoother, &p->s, p->stretch);
    for (size_t slot = 0, below = 0; slot < p->n_groups * GROUP; slot++) {
        const size_t i = fewer(slot, knots - 1);
        while (below < p->s.n && p->s.knot[below] < i)
            below++;
        p->at[slot] = smoother->knots[i];
        p->stretch[slot] = smoother->refined ? p->stretch[i] : 1;
        if (slot > i)
            p->least[slot] = p->least[i];
        else
            p->least[slot] = WIDENING[smoother->kernel] *
                             nearest_distance(&p->s, p->at[i], below, smoother->min_mass);
    }
}

static void close_plan(const plan *p)
{
    free(p->memory);
    free(p->unzeroed);
    free(p->bands);
    free(p->s.knot);
}

/* Returns `extra` zeroed doubles for the caller, or NULL. */
static double *open_plan(plan *p, const rsim_smoother *smoother, size_t k, const double *nodes,
                         const double *values, double gain, size_t extra)
{
    const size_t knots = smoother->n_knots, n_groups = (knots + GROUP - 1) / GROUP;
    const size_t slots = n_groups * GROUP;
    *p = (plan){.smoother = smoother, .n_groups = n_groups};
    double *next = open_workspace(8 * slots + extra, &p->memory);
    p->unzeroed = malloc((slots * knots + LINE) * sizeof(double));
    p->bands = malloc(n_groups * sizeof(band));
    p->s.knot = malloc(knots * sizeof(size_t));
    if (!next || !p->unzeroed || !p->bands || !p->s.knot) {
        close_plan(p);
        return NULL;
    }
    p->weights = on_cache_line(p->unzeroed);
    double **arrays[] = {&p->s.place, &p->s.mass, &p->s.response, &p->at,
                         &p->stretch, &p->least,  &p->fitted,     &p->residual};
    for (size_t a = 0; a < 8; a++)
        *arrays[a] = take(&next, slots);

    support *s = &p->s;
    for (size_t i = 0; i < knots; i++) {
        const double *node = nodes + i * (k + 2);
        if (!(node[k] > 0))
            continue;
        s->response[s->n] = node[k] * values[i] + gain * node[k + 1];
        s->place[s->n] = smoother->knots[i];
        s->mass[s->n] = node[k];
        s->knot[s->n++] = i;
    }
    if (s->n > 0)
        shape_windows(p);
    return next;
}

/* The kernel's weights for the group of knots from `slot` on. */
static band kernel_band(const plan *p, size_t slot, double bandwidth, double *weights)
{
    const rsim_kernel kernel = p->smoother->kernel;
    const double *at = p->at + slot;
    double inverse[GROUP], low = INFINITY, high = -INFINITY;
    for (size_t i = 0; i < GROUP; i++) {
        const double own = greater(p->least[slot + i], bandwidth * p->stretch[slot + i]);
        inverse[i] = 1 / own;
        low = lesser(at[i] - kernel_reach(kernel) * own, low);
        high = greater(at[i] + kernel_reach(kernel) * own, high);
    }
    const size_t first = count_below(p->s.n, p->s.place, low);
    const size_t n = count_below(p->s.n - first, p->s.place + first, high + 1e-9);
    for (size_t j = 0; j < n; j++)
        for (size_t i = 0; i < GROUP; i += LANES)
            store(weights + j * GROUP + i,
                  (p->s.place[first + j] - load(at + i)) * load(inverse + i));
    apply_kernel(kernel, n * GROUP, weights);
    return (band){first, n, weights};
}

/* Turns kernel weights into those of each local line's level at `at`, per unit of mass. */
static void level_weights(const support *s, band b, const double *at)
{
    const double *place = s->place + b.first, *mass = s->mass + b.first;
    vec total[VECTORS] = {0}, mean[VECTORS] = {0}, spread[VECTORS] = {0};
    for (size_t j = 0; j < b.n; j++)
        for (size_t v = 0; v < VECTORS; v++) {
            const vec weight = mass[j] * load(b.weights + j * GROUP + v * LANES);
            total[v] += weight;
            mean[v] += place[j] * weight;
        }
    for (size_t v = 0; v < VECTORS; v++)
        mean[v] /= total[v];
    for (size_t j = 0; j < b.n; j++)
        for (size_t v = 0; v < VECTORS; v++) {
            const vec offset = place[j] - mean[v];
            spread[v] += mass[j] * load(b.weights + j * GROUP + v * LANES) * offset * offset;
        }
    for (size_t v = 0; v < VECTORS; v++) {
        /* The small term turns the line flat when all the mass is at one knot. */
        const vec tilt = (load(at + v * LANES) - mean[v]) / (spread[v] + 1e-14 * total[v]);
        const vec flat = 1 / total[v];
        for (size_t j = 0; j < b.n; j++) {
            double *weight = b.weights + j * GROUP + v * LANES;
            store(weight, load(weight) * (flat + tilt * (place[j] - mean[v])));
        }
    }
}

/* out += the smooth of a sum over the support, at the band's group of knots */
static void add_smooth(band b, const double *sums, double *out)
{
    vec smooth[VECTORS] = {0};
    for (size_t j = 0; j < b.n; j++)
        for (size_t v = 0; v < VECTORS; v++)
            smooth[v] += sums[b.first + j] * load(b.weights + j * GROUP + v * LANES);
    for (size_t v = 0; v < VECTORS; v++)
        store(out + v * LANES, load(out + v * LANES) + smooth[v]);
}

/* Sets the plan's bands for this bandwidth, and smooths the link with them. */
static void smooth_link(const plan *p, double bandwidth, const double *values, double *smoothed)
{
    const support *s = &p->s;
    if (s->n == 0) { /* every row is rejected, so there is nothing to move the link */
        memcpy(smoothed, values, p->smoother->n_knots * sizeof(double));
        return;
    }
    memset(p->fitted, 0, p->n_groups * GROUP * sizeof(double));
    double *weights = p->weights;
    for (size_t g = 0; g < p->n_groups; g++) {
        const band b = p->bands[g] = kernel_band(p, g * GROUP, bandwidth, weights);
        level_weights(s, b, p->at + g * GROUP);
        add_smooth(b, s->response, p->fitted + g * GROUP);
        weights += b.n * GROUP;
    }
    /* Twicing: adding the smooth of the residuals removes the leading term of the bias. */
    if (p->smoother->refined) {
        for (size_t j = 0; j < s->n; j++)
            p->residual[j] = s->response[j] - s->mass[j] * p->fitted[s->knot[j]];
        for (size_t g = 0; g < p->n_groups; g++)
            add_smooth(p->bands[g], p->residual, p->fitted + g * GROUP);
    }
    memcpy(smoothed, p->fitted, p->smoother->n_knots * sizeof(double));
}

static double trace_of(const plan *p)
{
    double trace = 0;
    for (size_t j = 0; j < p->s.n; j++) {
        /* A knot is in its own window, unless sums that are not finite have emptied it. */
        const band b = p->bands[p->s.knot[j] / GROUP];
        const size_t own = j - b.first, lane = p->s.knot[j] % GROUP;
        trace += own < b.n ? p->s.mass[j] * b.weights[own * GROUP + lane] : (double)NAN;
    }
    return trace;
}

rsim_status BUILT(smooth)(const rsim_smoother *smoother, size_t k, const double *nodes,
                          const double *values, double gain, double *centres, double *smoothed,
                          double *trace)
{
    const size_t knots = smoother->n_knots, width = padded(k);
    plan p;
    double *next = open_plan(&p, smoother, k, nodes, values, gain, (GROUP + knots) * width);
    if (!next)
        return RSIM_NO_MEMORY;
    smooth_link(&p, smoother->bandwidth, values, smoothed);
    *trace = trace_of(&p);

    double *group = take(&next, GROUP * width), *columns = next;
    for (size_t j = 0; j < p.s.n; j++)
        memcpy(columns + j * width, nodes + p.s.knot[j] * (k + 2), k * sizeof(double));
    for (size_t i = 0; i < knots; i += GROUP) {
        if (p.s.n > 0) {
            const band b = p.bands[i / GROUP];
            product(GROUP, width, b.n, b.weights, 1, GROUP, columns + b.first * width, group, 0);
        }
        copy_rows(fewer(GROUP, knots - i), k, group, width, centres + i * k, k);
    }
    close_plan(&p);
    return RSIM_OK;
}

rsim_status BUILT(smooth_each)(const rsim_smoother *smoother, size_t k, const double *nodes,
                               const double *values, double gain, size_t m,
                               const double *bandwidths, double *smoothed)
{
    plan p;
    if (!open_plan(&p, smoother, k, nodes, values, gain, 0))
        return RSIM_NO_MEMORY;
    for (size_t c = 0; c < m; c++)
        smooth_link(&p, bandwidths[c], values, smoothed + c * smoother->n_knots);
    close_plan(&p);
    return RSIM_OK;
}
