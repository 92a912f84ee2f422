/* This build's entry in the run-time dispatch. */
#include "build.h"

const rsim_kernels BUILT(kernels) = {
    .terms = BUILT(terms),
    .m_scale = BUILT(m_scale),
    .inlier_cutoff = BUILT(inlier_cutoff),
    .local = BUILT(local),
    .local_gradient = BUILT(local_gradient),
    .residuals = BUILT(residuals),
    .losses = BUILT(losses),
    .sweep = BUILT(sweep),
    .sandwich = BUILT(sandwich),
    .smooth = BUILT(smooth),
    .smooth_each = BUILT(smooth_each),
    .step = BUILT(step),
    .ranges = BUILT(ranges),
    .hash_steps = BUILT(hash_steps),
    .whiten = BUILT(whiten),
    .distances = BUILT(distances),
    .explained = BUILT(explained),
};
