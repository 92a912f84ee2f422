/* One cell of a cubic Hermite curve. */
#ifndef RSIM_HERMITE_H
#define RSIM_HERMITE_H

#include "rsim.h"
#include "simd.h"

/* value + s (slope + s (square + s cube)), at a distance s from the cell's left knot */
typedef struct {
    double value, slope, square, cube;
} cubic;

INLINE cubic cubic_in(const rsim_curve *curve, size_t cell)
{
    const double inverse = 1 / (curve->knots[cell + 1] - curve->knots[cell]);
    const double chord = (curve->values[cell + 1] - curve->values[cell]) * inverse;
    const double left = curve->slopes[cell] - chord, right = curve->slopes[cell + 1] - chord;
    return (cubic){curve->values[cell], curve->slopes[cell], -(2 * left + right) * inverse,
                   (left + right) * inverse * inverse};
}

INLINE double cubic_value(cubic c, double s)
{
    return c.value + s * (c.slope + s * (c.square + s * c.cube));
}

INLINE double cubic_slope(cubic c, double s)
{
    return c.slope + s * (2 * c.square + 3 * s * c.cube);
}

#endif
