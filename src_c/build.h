/* The vectorised sources are compiled once per instruction set, with RSIM_BUILD naming it. */
#ifndef RSIM_BUILD_H
#define RSIM_BUILD_H

#include "rsim.h"

#ifndef RSIM_BUILD
#define RSIM_BUILD baseline
#endif
#define PASTE_(name, build) rsim_##name##_##build
#define PASTE(name, build) PASTE_(name, build)
#define BUILT(name) PASTE(name, RSIM_BUILD)

void BUILT(terms)(const rsim_loss *, size_t, const double *, const double *, const double *,
                  const rsim_terms *);
void BUILT(tuning_sums)(const rsim_loss *, size_t, const double *, const double *, const double *,
                        size_t, const double *, double *);
double BUILT(m_scale)(size_t, const double *, const double *, double);
double BUILT(inlier_cutoff)(size_t, const double *, const double *, double, double);
rsim_status BUILT(local)(const rsim_scatter *, const rsim_loss *, rsim_local_fit, size_t,
                         const double *, double *, double *);
rsim_status BUILT(local_gradient)(const rsim_scatter *, const rsim_loss *, size_t, const double *,
                                  const double *, const double *, double *, double *);
rsim_status BUILT(place)(const rsim_rows *, const rsim_design *, const double *, double *,
                         double *);
rsim_status BUILT(jacobian)(const rsim_rows *, const rsim_design *, const double *, double *,
                            int32_t *);
rsim_status BUILT(sweep)(const rsim_rows *, const rsim_design *, const double *, const rsim_loss *,
                         double, rsim_weighting, double *);
rsim_status BUILT(minimise)(const rsim_objective *, const rsim_control *, rsim_solution *);
rsim_status BUILT(validate)(const rsim_validation *, const rsim_loss *, size_t, const double *,
                            double *);
rsim_status BUILT(ranges)(size_t, size_t, const double *, double *);
rsim_status BUILT(hash_steps)(const rsim_rows *, const double *, const double *, uint64_t *);
void BUILT(moments)(size_t, size_t, const double *, const double *, double *);
rsim_status BUILT(concentrate)(size_t, size_t, const double *, double, double, double *, double *,
                               double *);
rsim_status BUILT(distances)(size_t, size_t, const double *, const double *, size_t,
                             const double *, double *);
void BUILT(explained)(size_t, size_t, const double *, const double *, const double *, size_t,
                      double *);
void BUILT(locate)(const rsim_rows *, const rsim_margin *, double *);
rsim_status BUILT(block_values)(const rsim_rows *, const rsim_blocks *, double *);
void BUILT(block_add)(const rsim_block_rows *, const double *, const double *, double *);
void BUILT(block_scores)(const rsim_block_rows *, const double *, double *);
void BUILT(block_gram)(const rsim_block_rows *, const double *, double *);
rsim_status BUILT(block_solve)(const rsim_block_system *, size_t, const double *, double *,
                               double *, double *);
rsim_status BUILT(screen_pair)(size_t, const double *, const rsim_binned *, const rsim_binned *,
                               double[3]);

#endif
