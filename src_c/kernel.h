/* Smoothing kernels, scaled to be 1 at 0: every use divides by their sum. */
#ifndef RSIM_KERNEL_H
#define RSIM_KERNEL_H

#include "exp.h"
#include "rsim.h"

/* In bandwidths. The Gaussian kernel is below the rounding error of its peak from here on. */
INLINE double kernel_reach(rsim_kernel kernel) { return kernel == RSIM_GAUSSIAN ? 8.5 : 1; }

/* Each z becomes K(z). */
INLINE void apply_kernel(rsim_kernel kernel, size_t n, double *z)
{
    if (kernel == RSIM_GAUSSIAN) {
        for (size_t i = 0; i < n; i++)
            z[i] = fast_exp(-z[i] * z[i] / 2);
        return;
    }
    for (size_t i = 0; i < n; i++) {
        const double arch = greater(1 - z[i] * z[i], 0);
        z[i] = kernel == RSIM_BIWEIGHT ? arch * arch : arch;
    }
}

/* K'(z), for z within reach. */
INLINE double kernel_slope(rsim_kernel kernel, double z)
{
    if (kernel == RSIM_GAUSSIAN)
        return -z * fast_exp(-z * z / 2);
    return kernel == RSIM_BIWEIGHT ? -4 * z * (1 - z * z) : -2 * z;
}

/* How many of n rising values lie below x. */
INLINE size_t count_below(size_t n, const double *rising, double x)
{
    size_t low = 0;
    for (; n > 1; n -= n / 2)
        low += rising[low + n / 2 - 1] < x ? n / 2 : 0;
    return low + (n == 1 && rising[low] < x);
}

#endif
