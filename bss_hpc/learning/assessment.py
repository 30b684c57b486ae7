"""How well the surrogate knows a threshold's probability, and which checks are still owed."""

from dataclasses import dataclass

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.streams import stream
from bss_hpc.learning import correction
from bss_hpc.learning.estimate import Ending, total_cov
from bss_hpc.learning.first_design import EXPLORATIONS
from bss_hpc.learning.integration import Integral, integrate, locate
from bss_hpc.learning.leads import leads
from bss_hpc.learning.probes import probe_radius, probes
from bss_hpc.learning.round import Round
from bss_hpc.learning.state import NEAR_EVENT, LearnerState, ThresholdState
from bss_hpc.learning.surrogate import LEAST_PROBABILITY

# Shares of `accuracy`, with room to spare when the errors are added in quadrature.
MODEL_SHARE = 0.8
SAMPLING_SHARE = 0.3
ROUGHLY_KNOWN = 0.4  # the cov from which the event's distance and shape can be relied on
CONFIRMATIONS = 3  # calls over which the error must stay small, since one fit may be lucky
MIXTURE_LIFE = 4  # rounds; finding the event anew is most of a round's time
STALE_COV = 0.1  # a sampling error which shows that the event has moved off the mixture
RECENT = 4  # rounds, whose spread is the least error of a run that does not converge
PATIENCE = 150  # calls, before which a run is never given up as lost

# The surrogate does not vouch for itself above any of these, and true calls correct it.
MANY_INPUTS = 10  # where a design is too sparse to calibrate the process
DOUBTFUL_INFLATION = 2.0  # of its deviation, by predictions that were wrong
DOUBTFUL_FRACTION = 0.1  # misclassified: a small cov then rests on errors that cancel
CHEAP_CORRECTION = 0.4  # of the calls so far; refining gains less than that for as many


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """One round's findings about the threshold in hand."""

    integral: Integral
    checks: Array  # (k, d): the probes to make now; on a short budget they may have to wait
    checked: bool  # every check has been made
    has_flat_limit: bool  # whose outputs have never changed, so that nothing leads to it
    trusted: bool  # its error is within the accuracy, and nothing speaks against that figure
    needs_correction: bool
    obstacle: Ending | None  # why the work cannot go on

    @property
    def converged(self) -> bool:
        return self.checked and self.trusted


def assess(state: LearnerState, round_: Round) -> Assessment:
    """Integrates the surrogate, and notes in `state.goal` how its error has gone."""
    goal = state.goal
    integral = _rough_integral(state, round_)
    goal.recent = [*goal.recent, integral.probability][-RECENT:]
    goal.lost_rounds = goal.lost_rounds + 1 if integral.model_cov > 1 else 0
    checks, checked = _checks(state, round_, integral)
    small = checked and integral.model_cov <= MODEL_SHARE * round_.accuracy
    goal.settled_at = (goal.settled_at or round_.evaluations) if small else None
    settled = small and round_.evaluations >= (goal.settled_at or 0) + CONFIRMATIONS

    accurate = pays = False
    if settled or (checked and _correction_pays(state, round_, integral)):
        integral = fine_integral(goal, round_, integral)
        accurate = settled and total_cov(round_, integral) <= round_.accuracy
        pays = _correction_pays(state, round_, integral)
    return Assessment(
        integral=integral,
        checks=checks,
        checked=checked,
        has_flat_limit=bool(round_.surrogate.flat_limits),
        trusted=accurate and not _is_doubted(state, round_, integral),
        needs_correction=(accurate or pays) and round_.calls_left > 0,
        obstacle=_obstacle(state, round_, integral),
    )


def fine_integral(goal: ThresholdState, round_: Round, rough: Integral) -> Integral:
    """With the event found afresh, and a sampling error that is small beside the rest."""
    if goal.mixture is None or goal.mixture_age:
        goal.mixture, goal.mixture_age = locate(round_.surrogate, round_.rng), 0
    cov = max(SAMPLING_SHARE * round_.accuracy, min(rough.model_cov, 1) / 10)
    return integrate(round_.surrogate, goal.mixture, round_.rng, cov)


def _rough_integral(state: LearnerState, round_: Round) -> Integral:
    """From the last mixture, unless it is old or the last calls may have shown something new."""
    goal = state.goal
    goal.mixture_age += 1
    if goal.mixture is not None and goal.mixture_age < MIXTURE_LIFE and state.phase in NEAR_EVENT:
        integral = integrate(round_.surrogate, goal.mixture, round_.rng)
        if integral.sampling_cov < STALE_COV:
            return integral
    goal.mixture, goal.mixture_age = locate(round_.surrogate, round_.rng), 0
    return integrate(round_.surrogate, goal.mixture, round_.rng)


def _is_reached(state: LearnerState, round_: Round, integral: Integral) -> bool:
    return state.design.reaches(round_.output(integral.level), round_.problem)


def _checks(state: LearnerState, round_: Round, integral: Integral) -> tuple[Array, bool]:
    """The probes, and a call inside the event if none has been there; and whether none is owed."""
    sample = integral.sample
    if integral.model_cov > max(ROUGHLY_KNOWN, round_.accuracy):
        return sample.points[:0], False
    rng, made = stream(round_.problem.seed, "probes"), [state.design.points, round_.pending]
    points = probes(round_.surrogate, integral, np.vstack(made), round_.problem.seen, rng)
    if not len(points):  # the probes may show where to look
        points = leads(round_.surrogate, probe_radius(integral), round_.pending, rng)
    reached = _is_reached(state, round_, integral)
    explored = state.explorations == EXPLORATIONS or not round_.surrogate.flat_limits
    checked = reached and explored and not len(points) and not state.design.lacks_twins
    if 2 * len(points) > round_.calls_left and integral.model_cov > MODEL_SHARE * round_.accuracy:
        points = points[:0]  # on a short budget, a good estimate comes first
    if not reached:
        odds = sample.weights * sample.excursion**8 + 1e-300  # the power favours sure points
        points = np.vstack([round_.rng.choice(sample.points, p=odds / odds.sum()), points])
    return points, checked


def _obstacle(state: LearnerState, round_: Round, integral: Integral) -> Ending | None:
    if not round_.calls_left:
        return "budget"
    if state.objection:
        return "lost"
    spent = round_.problem.max_calls - round_.calls_left
    fruitless = spent > 60 + 20 * round_.problem.seen.shape[1]  # twice what a search may take
    if integral.probability < LEAST_PROBABILITY or (
        fruitless and not _is_reached(state, round_, integral)
    ):
        return "unreached"
    if state.goal.lost_rounds >= RECENT and spent >= max(round_.calls_left, PATIENCE):
        return "lost"
    return None


def _is_doubted(state: LearnerState, round_: Round, integral: Integral) -> bool:
    specs = [posterior.spec for posterior in round_.surrogate.posteriors]
    surprised = max(spec.inflation for spec in specs) > DOUBTFUL_INFLATION
    omits_elements = state.responses.omit_elements(round_.problem.event, state.design)
    doubted = (
        max(spec.points.shape[1] for spec in specs) > MANY_INPUTS
        or omits_elements
        or integral.sample.misclassified_fraction > DOUBTFUL_FRACTION
        or integral.failing_share > round_.accuracy
        or (surprised and integral.model_cov > round_.accuracy / 4)
    )
    return bool(round_.problem.options.get("correction", doubted))


def _correction_pays(state: LearnerState, round_: Round, integral: Integral) -> bool:
    """Whether the surrogate improves so slowly that measuring its error is the shorter way."""
    if round_.problem.options.get("correction") is False or state.objection:
        return False
    if not MODEL_SHARE * round_.accuracy < integral.model_cov < ROUGHLY_KNOWN:
        return False
    if round_.evaluations < state.goal.no_correction_before:
        return False
    cost = correction.cost(integral, round_.accuracy)
    last_chance = round_.calls_left < min(1.5 * cost + 2 * round_.size, round_.evaluations)
    cheap = cost <= CHEAP_CORRECTION * round_.evaluations
    return cost <= round_.calls_left and (cheap or last_chance)
