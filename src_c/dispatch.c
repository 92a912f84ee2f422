/* Which builds this processor and operating system can run. */
#include "rsim.h"

extern const rsim_kernels rsim_kernels_baseline;

#ifdef RSIM_X86_BUILDS
#include <cpuid.h>

extern const rsim_kernels rsim_kernels_avx2;

/* Bits of XCR0: the registers that the operating system saves on a context switch. */
enum { SAVES_YMM = 0x06 };

static int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

static rsim_isa widest_isa(void)
{
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA))
        return RSIM_BASELINE;
    /* Volatile, or it may be moved above the test that says it exists. */
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has_all(b, bit_AVX2) ||
        !has_all(saved, SAVES_YMM))
        return RSIM_BASELINE;
    return RSIM_AVX2;
}
#endif

const rsim_kernels *rsim_kernels_for(rsim_isa isa)
{
    if (isa == RSIM_BASELINE)
        return &rsim_kernels_baseline;
#ifdef RSIM_X86_BUILDS
    if (isa <= widest_isa())
        return &rsim_kernels_avx2;
#endif
    return NULL;
}
