/* An exponential and a logarithm without branches or tables, so that loops over them vectorise. */
#ifndef RSIM_EXP_H
#define RSIM_EXP_H

#include "simd.h"

/* exp stays a normal double within this range. */
#define EXP_LIMIT 700.0

/* exp(x) = power * (1 + t + rest), with power a power of two and |t| <= log(2) / 2. The parts are
 * kept apart because exp(x) - 1 - x is just `rest` near 0, free of cancellation. */
typedef struct {
    double power, t, rest;
} exp_parts;

INLINE exp_parts split_exp(double x)
{
    /* Adding 1.5 * 2^52 rounds to an integer and leaves it, biased, in the low bits. */
    const double shifter = 0x1.8p52 + 1023;
    const double log2_high = 0x1.62e42fee00000p-1, log2_low = 0x1.a39ef35793c76p-33;
    const double shifted = x * 0x1.71547652b82fep0 + shifter, k = shifted - shifter;
    const double t = (x - k * log2_high) - k * log2_low, t2 = t * t, t4 = t2 * t2;

    /* Taylor's series to t^13, in three chains that run side by side. */
    const double low = (1. / 2 + t * (1. / 6)) + t2 * (1. / 24 + t * (1. / 120));
    const double middle = (1. / 720 + t * (1. / 5040)) + t2 * (1. / 40320 + t * (1. / 362880));
    const double high = (1. / 3628800 + t * (1. / 39916800)) +
                        t2 * (1. / 479001600 + t * (1. / 6227020800));

    exp_parts parts = {.t = t, .rest = t2 * (low + t4 * (middle + t4 * high))};
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits <<= 52;
    memcpy(&parts.power, &bits, sizeof bits);
    return parts;
}

INLINE double fast_exp(double x)
{
    const exp_parts parts = split_exp(clamp(x, -EXP_LIMIT, EXP_LIMIT));
    return parts.power * (1 + (parts.t + parts.rest));
}

/* For x > 0. Anything below 1e-300 counts as that, so that x log x is 0 at 0. */
INLINE double fast_log(double x)
{
    /* x = 2^k m, with m between sqrt(1/2) and sqrt(2). */
    const uint64_t root_half = UINT64_C(0x3fe6a09e667f3bcd), one = UINT64_C(0x3ff0000000000000);
    uint64_t bits;
    double k, m;
    x = greater(x, 1e-300);
    memcpy(&bits, &x, sizeof bits);
    bits += one - root_half;
    const uint64_t power = bits >> 52 | UINT64_C(0x4330000000000000); /* 2^52 + 1023 + k */
    bits = (bits & UINT64_C(0xfffffffffffff)) + root_half;
    memcpy(&k, &power, sizeof k);
    memcpy(&m, &bits, sizeof m);

    /* log m = 2 atanh(s), by its series to s^19. */
    const double s = (m - 1) / (m + 1), t = s * s, t2 = t * t, t4 = t2 * t2;
    const double low = (1. / 3 + t * (1. / 5)) + t2 * (1. / 7 + t * (1. / 9));
    const double high = (1. / 11 + t * (1. / 13)) + t2 * (1. / 15 + t * (1. / 17)) + t4 * (1. / 19);
    return (k - (0x1p52 + 1023)) * 0x1.62e42fefa39efp-1 + 2 * (s + s * t * (low + t4 * high));
}

#endif
