/* The local-linear smoother on binned sums. Its cost depends on the knots, not on the rows. */
#include <math.h>
#include <stdlib.h>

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

/* The knots that hold any weight. */
typedef struct {
    size_t n;
    double *place, *mass;
} support;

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
static void find_bandwidths(const rsim_smoother *smoother, const support *s, const size_t *knot,
                            double *bandwidth)
{
    double typical = 0;
    if (smoother->refined) {
        find_density(smoother, s, bandwidth);
        /* In shares, since the classical loss can give masses whose squares overflow. */
        const double per_mass = 1 / sum(s->n, s->mass);
        for (size_t j = 0; j < s->n; j++)
            typical += s->mass[j] * per_mass * bandwidth[knot[j]];
        for (size_t i = 0; i < smoother->n_knots; i++)
            bandwidth[i] = sqrt(sqrt(sqrt(typical / greater(bandwidth[i], typical / 256))));
    }
    for (size_t i = 0, below = 0; i < smoother->n_knots; i++) {
        while (below < s->n && knot[below] < i)
            below++;
        const double least = WIDENING[smoother->kernel] *
                             nearest_distance(s, smoother->knots[i], below, smoother->min_mass);
        bandwidth[i] = greater(least, smoother->bandwidth * (smoother->refined ? bandwidth[i] : 1));
    }
}

/* Turns kernel weights into those of the local line's level at `at`, per unit of mass. */
static void level_weights(size_t n, const double *restrict place, const double *restrict mass,
                          double at, double *restrict scratch, double *restrict weight)
{
    for (size_t j = 0; j < n; j++)
        scratch[j] = weight[j] * mass[j];
    const double total = sum(n, scratch), mean = dot(n, scratch, place) / total;
    for (size_t j = 0; j < n; j++)
        scratch[j] *= (place[j] - mean) * (place[j] - mean);
    /* The small term turns the line flat when all the mass is at one knot. */
    const double tilt = (at - mean) / (sum(n, scratch) + 1e-14 * total), flat = 1 / total;
    for (size_t j = 0; j < n; j++)
        weight[j] *= flat + tilt * (place[j] - mean);
}

/* out = weight' rows, for n padded rows */
static void combine_rows(size_t n, const double *weight, const double *rows, size_t width,
                         double *out)
{
    for (size_t c = 0; c < width; c += LANES) {
        vec part[4] = {0};
        size_t j = 0;
        for (; j + 4 <= n; j += 4)
            for (size_t p = 0; p < 4; p++)
                part[p] += weight[j + p] * load(rows + (j + p) * width + c);
        for (; j < n; j++)
            part[0] += weight[j] * load(rows + j * width + c);
        store(out + c, (part[0] + part[1]) + (part[2] + part[3]));
    }
}

rsim_status BUILT(smooth)(const rsim_smoother *smoother, size_t k, const double *nodes,
                          const double *values, double gain, double *centres, double *smoothed,
                          double *trace)
{
    const size_t knots = smoother->n_knots, width = padded(k);
    double *memory = calloc((5 + width) * knots + width, sizeof(double)), *next = memory;
    size_t *knot = malloc((3 * knots + 1) * sizeof(size_t));
    double *weights = NULL;
    rsim_status status = RSIM_NO_MEMORY;
    if (!memory || !knot)
        goto done;
    size_t *first = knot + knots, *start = first + knots; /* of each window, and of its weights */
    support s = {0};
    s.place = take(&next, knots);
    s.mass = take(&next, knots);
    double *response = take(&next, knots), *bandwidth = take(&next, knots);
    double *scratch = take(&next, knots), *centre = take(&next, width), *columns = next;

    for (size_t i = 0; i < knots; i++) {
        const double *node = nodes + i * (k + 2);
        if (!(node[k] > 0))
            continue;
        memcpy(columns + s.n * width, node, k * sizeof(double));
        response[s.n] = node[k] * values[i] + gain * node[k + 1];
        s.place[s.n] = smoother->knots[i];
        s.mass[s.n] = node[k];
        knot[s.n++] = i;
    }
    *trace = 0;
    if (s.n == 0) { /* every row is rejected, so there is nothing to move the link */
        memset(centres, 0, knots * k * sizeof(double));
        memcpy(smoothed, values, knots * sizeof(double));
        status = RSIM_OK;
        goto done;
    }

    find_bandwidths(smoother, &s, knot, bandwidth);
    start[0] = 0;
    for (size_t i = 0; i < knots; i++) {
        const double at = smoother->knots[i], reach = kernel_reach(smoother->kernel) * bandwidth[i];
        first[i] = count_below(s.n, s.place, at - reach);
        start[i + 1] = start[i] + count_below(s.n, s.place, at + reach + 1e-9) - first[i];
    }
    if (!(weights = malloc((start[knots] + 1) * sizeof(double))))
        goto done;
    for (size_t i = 0; i < knots; i++) {
        const size_t j = first[i], n = start[i + 1] - start[i];
        double *weight = weights + start[i];
        kernel_weights(smoother->kernel, n, s.place + j, smoother->knots[i], bandwidth[i], weight);
        level_weights(n, s.place + j, s.mass + j, smoother->knots[i], scratch, weight);
        smoothed[i] = dot(n, weight, response + j);
        combine_rows(n, weight, columns + j * width, width, centre);
        memcpy(centres + i * k, centre, k * sizeof(double));
    }
    for (size_t j = 0; j < s.n; j++) {
        /* A knot is in its own window, unless sums that are not finite have emptied it. */
        const size_t i = knot[j], own = j - first[i];
        *trace += own < start[i + 1] - start[i] ? s.mass[j] * weights[start[i] + own] : (double)NAN;
        response[j] -= s.mass[j] * smoothed[i];
    }
    /* Twicing: adding the smooth of the residuals removes the leading term of the bias. */
    for (size_t i = 0; i < knots && smoother->refined; i++)
        smoothed[i] += dot(start[i + 1] - start[i], weights + start[i], response + first[i]);
    status = RSIM_OK;
done:
    free(weights);
    free(knot);
    free(memory);
    return status;
}
