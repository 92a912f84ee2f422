/* Robust scales of a set of deviances. */
#include <float.h>
#include <math.h>

#include "build.h"
#include "simd.h"

/* Bisection alone covers the whole range of doubles in fewer steps than this. */
#define MAX_STEPS 200

typedef struct {
    double rho;      /* the sum of weight * rho */
    double inliers;  /* ... of weight * (1 - x)^2 */
    double deviance; /* ... of weight * (1 - x)^2 * x */
} tukey_sums;

/* With x = min(d / c2, 1). */
static tukey_sums sum_tukey(size_t n, const double *deviance, const double *weight, double c2)
{
    tukey_sums total = {0};
    const double inverse = 1 / c2;
    for (size_t first = 0; first < n; first += TILE) {
        const size_t count = fewer(TILE, n - first);
        double rho[TILE], inlier[TILE], x[TILE];
        for (size_t i = 0; i < count; i++) {
            x[i] = lesser(deviance[first + i] * inverse, 1);
            rho[i] = weight[first + i] * x[i] * (3 - x[i] * (3 - x[i]));
            inlier[i] = weight[first + i] * (1 - x[i]) * (1 - x[i]);
        }
        total.rho += sum(count, rho);
        total.inliers += sum(count, inlier);
        total.deviance += dot(count, inlier, x);
    }
    return total;
}

/* Newton's method in log s^2, which falls back on bisection whenever it leaves the bracket. */
double BUILT(m_scale)(size_t n, const double *deviance, const double *weight, double b)
{
    double positive = 0, least = DBL_MAX, most = 0;
    for (size_t i = 0; i < n; i++)
        if (deviance[i] > DBL_MIN && weight[i] > 0) {
            positive += weight[i];
            least = lesser(deviance[i], least);
            most = greater(deviance[i], most);
        }
    const double target = b * sum(n, weight);
    if (!(positive > target * (1 + 1e-12)))
        return 0;

    /* Every positive d has rho = 1 at the least one, and rho <= 3 d / s^2 throughout. */
    double low = log(least), high = log(lesser(3 * most / b, DBL_MAX));
    double t = clamp(log(dot(n, weight, deviance) / target), low, high);
    for (int step = 0; step < MAX_STEPS; step++) {
        const tukey_sums at = sum_tukey(n, deviance, weight, exp(t));
        *(at.rho > target ? &low : &high) = t;
        const double newton = (at.rho - target) / (3 * at.deviance);
        if (fabs(newton) < 1e-7) /* the error left is about its square */
            return exp((t + newton) / 2);
        t = t + newton > low && t + newton < high ? t + newton : (low + high) / 2;
        if (high - low < 1e-13)
            break;
    }
    return exp(t / 2);
}

double BUILT(inlier_cutoff)(size_t n, const double *deviance, const double *weight, double ratio,
                            double start)
{
    double c2 = start * start;
    for (int step = 0; step < MAX_STEPS; step++) {
        const tukey_sums at = sum_tukey(n, deviance, weight, c2);
        const double growth = at.inliers > 0 ? ratio * at.deviance / at.inliers : 4;
        if (growth < 1 + 1e-6)
            break;
        c2 *= growth;
    }
    return sqrt(c2);
}
