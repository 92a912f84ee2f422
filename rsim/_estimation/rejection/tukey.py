"""From the convex fit, which keeps every row, to one whose loss may reject."""

from __future__ import annotations

from rsim._estimation.evidence import is_clear, lead_of
from rsim._estimation.objective.working_fit import WorkingFit
from rsim._estimation.rejection.restart import high_breakdown_restart

# The scale is settled when a round changes it by less than this factor.
SETTLED, MAX_ROUNDS = 0.85, 16
# c falls by no more than this factor in a round, or it would reject a stretch where the link lags.
STEEPEST_FALL = 0.2


def let_reject(convex: WorkingFit) -> WorkingFit:
    """The fit under Tukey's loss, from the convex one, or from a restart if that was dragged."""
    usual = _settled(convex)
    if (restart := high_breakdown_restart(convex)) is convex:
        return usual
    other = _settled(restart)
    lead = lead_of(usual, other).log_bayes_factor
    # A dragged link may gain a little by following outliers in a sparse tail. A line cannot.
    return usual if is_clear(lead) or (lead >= 0 and convex.state.link is None) else other


def _settled(start: WorkingFit) -> WorkingFit:
    """Minimise under Tukey's loss, in turns with its scale. Noisy data need one round; with precise
    data each round lets the next see finer detail."""
    working = start.measured()
    tuning = working.scale.cutoff
    for n_done in range(MAX_ROUNDS):
        if n_done or working.has_drifted or working.needs_knots:
            working = working.relinked().measured()  # a precise fit may not survive new knots
            tuning = max(tuning, working.scale.cutoff)
        working = working.minimised(working.scale.loss(tuning)).measured()
        if SETTLED < working.scale.cutoff / tuning < 1 / SETTLED and not working.needs_knots:
            break
        tuning = max(working.scale.cutoff, STEEPEST_FALL * tuning)
    return working
