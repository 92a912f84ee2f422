/* This build's entry in the run-time dispatch. */
#include "build.h"

const rsim_kernels BUILT(kernels) = {
    .terms = BUILT(terms),
    .tuning_sums = BUILT(tuning_sums),
    .m_scale = BUILT(m_scale),
    .inlier_cutoff = BUILT(inlier_cutoff),
    .local = BUILT(local),
    .local_gradient = BUILT(local_gradient),
    .place = BUILT(place),
    .jacobian = BUILT(jacobian),
    .sweep = BUILT(sweep),
    .minimise = BUILT(minimise),
    .validate = BUILT(validate),
    .ranges = BUILT(ranges),
    .hash_steps = BUILT(hash_steps),
    .moments = BUILT(moments),
    .concentrate = BUILT(concentrate),
    .distances = BUILT(distances),
    .explained = BUILT(explained),
    .locate = BUILT(locate),
    .block_values = BUILT(block_values),
    .block_add = BUILT(block_add),
    .block_scores = BUILT(block_scores),
    .block_gram = BUILT(block_gram),
    .block_solve = BUILT(block_solve),
    .screen_pair = BUILT(screen_pair),
};
