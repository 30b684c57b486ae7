"""From a surrogate that has reached the event to an answer that can be signed.

Each round integrates the surrogate, and then probes, refines, corrects or answers.
"""

import numpy as np

from bss_hpc.arrays import Array
from bss_hpc.streams import stream
from bss_hpc.surrogate import correction as metais
from bss_hpc.surrogate.answer import Answer, Ending, make_answer, total_cov
from bss_hpc.surrogate.correction import Correction
from bss_hpc.surrogate.integral import Integral, integrate, locate
from bss_hpc.surrogate.model import LEAST_PROBABILITY
from bss_hpc.surrogate.probes import probes
from bss_hpc.surrogate.round import Request, Round
from bss_hpc.surrogate.state import State

# Shares of `accuracy`, with room to spare when the errors are added in quadrature.
MODEL_SHARE = 0.8
SAMPLING_SHARE = 0.3
ROUGHLY_KNOWN = 0.4  # the cov from which the event's distance and shape can be relied on
CONFIRMATIONS = 3  # calls over which the error must stay small
MIXTURE_LIFE = 4  # rounds
RECENT = 4  # rounds

# The surrogate does not vouch for itself above any of these.
MANY_INPUTS = 10
DOUBTFUL_INFLATION = 2.0
DOUBTFUL_BLUR = 0.1


def refine(state: State, round_: Round) -> Request | Answer:
    pursuit = state.pursuit
    if pursuit.correction is not None:
        return _correct(state, round_, pursuit.correction)
    integral = _rough_integral(state, round_)
    pursuit.recent = [*pursuit.recent, integral.probability][-RECENT:]
    checks, checked = _checks(state, round_, integral)
    small = integral.model_cov <= MODEL_SHARE * round_.accuracy and checked
    pursuit.settled_at = (pursuit.settled_at or round_.evaluations) if small else None
    settled = small and round_.evaluations >= (pursuit.settled_at or 0) + CONFIRMATIONS

    if settled or (checked and _correction_pays(state, round_, integral)):
        integral = _fine_integral(state, round_, integral)
        accurate = settled and total_cov(round_, integral) <= round_.accuracy
        if accurate and not _is_doubted(round_, integral):
            return make_answer("converged", round_, integral)
        if round_.calls_left and (accurate or _correction_pays(state, round_, integral)):
            count = 2 * min(metais.cost(integral, round_.accuracy), round_.calls_left)
            threshold = round_.output(integral.level)
            pursuit.correction = Correction.plan(integral, threshold, count, round_.rng)
            return _correct(state, round_, pursuit.correction)
    if ending := _reason_to_stop(state, round_, integral):
        integral = _fine_integral(state, round_, integral)
        return make_answer(ending, round_, integral, recent=pursuit.recent)
    return _request(round_, integral, checks)


def _rough_integral(state: State, round_: Round) -> Integral:
    pursuit = state.pursuit
    pursuit.mixture_age += 1
    if pursuit.mixture is not None and pursuit.mixture_age < MIXTURE_LIFE and state.near_event:
        integral = integrate(round_.model, pursuit.mixture, round_.rng)
        if integral.sampling_cov < 0.1:
            return integral
    pursuit.mixture, pursuit.mixture_age = locate(round_.model, round_.rng), 0
    return integrate(round_.model, pursuit.mixture, round_.rng)


def _fine_integral(state: State, round_: Round, rough: Integral) -> Integral:
    """With the event found afresh, and a sampling error that is small beside the rest."""
    pursuit = state.pursuit
    if pursuit.mixture is None or pursuit.mixture_age:
        pursuit.mixture, pursuit.mixture_age = locate(round_.model, round_.rng), 0
    cov = max(SAMPLING_SHARE * round_.accuracy, min(rough.model_cov, 1) / 10)
    return integrate(round_.model, pursuit.mixture, round_.rng, cov)


def _is_reached(state: State, round_: Round, integral: Integral) -> bool:
    evidence = state.evidence
    if round_.model.failure_is_event and round_.model.classifier is not None:
        return True
    return bool(evidence.values.max() > round_.output(integral.level))


def _reason_to_stop(state: State, round_: Round, integral: Integral) -> Ending | None:
    if not round_.calls_left:
        return "budget"
    if state.objection:
        return "lost"
    spent = round_.problem.max_calls - round_.calls_left
    fruitless = spent > 60 + 20 * round_.model.dimension
    if integral.probability < LEAST_PROBABILITY or (
        fruitless and not _is_reached(state, round_, integral)
    ):
        return "unreached"
    # Half the budget is gone, and for several rounds not even the order of magnitude was known.
    state.pursuit.lost_rounds = state.pursuit.lost_rounds + 1 if integral.model_cov > 1 else 0
    if state.pursuit.lost_rounds >= RECENT and spent >= max(round_.calls_left, 150):
        return "lost"
    return None


def _checks(state: State, round_: Round, integral: Integral) -> tuple[Array, bool]:
    """The checks to make now, and whether all have been made: some may have to wait.

    They are the probes, and a call inside the event if none has been there.
    """
    belief = integral.belief
    if integral.model_cov > max(ROUGHLY_KNOWN, round_.accuracy):
        return belief.points[:0], False
    rng = stream(round_.problem.seed, "probes")
    points = probes(round_.model, integral, state.evidence.points, rng)
    reached = _is_reached(state, round_, integral)
    checked = reached and not len(points) and not state.evidence.lacks_twins
    if 2 * len(points) > round_.calls_left and integral.model_cov > MODEL_SHARE * round_.accuracy:
        points = points[:0]  # on a short budget, a good estimate comes first
    if not reached:
        odds = belief.weights * belief.excursion**8 + 1e-300
        points = np.vstack([round_.rng.choice(belief.points, p=odds / odds.sum()), points])
    return points, checked


def _request(round_: Round, integral: Integral, checks: Array) -> Request:
    """The checks if there are any, and the criterion's points to fill the round."""
    room = -len(checks) % round_.problem.batch if len(checks) else round_.size
    chosen = round_.choose(integral.belief, round_.criterion)[:room] if room else checks[:0]
    stage, cov = "probing" if len(checks) else "refining", total_cov(round_, integral)
    progress = round_.progress(stage, integral.level, integral.probability, cov)
    return Request(np.vstack([checks, chosen]), progress, near_event=not len(checks))


def _is_doubted(round_: Round, integral: Integral) -> bool:
    surprised = round_.model.posterior.spec.inflation > DOUBTFUL_INFLATION
    doubted = (
        round_.model.dimension > MANY_INPUTS
        or integral.belief.blur > DOUBTFUL_BLUR
        or integral.failing_share > round_.accuracy
        or (surprised and integral.model_cov > round_.accuracy / 4)
    )
    return bool(round_.problem.options.get("correction", doubted))


def _correction_pays(state: State, round_: Round, integral: Integral) -> bool:
    """Whether the surrogate improves so slowly that measuring its error is the shorter way."""
    if round_.problem.options.get("correction") is False or state.objection:
        return False
    if not MODEL_SHARE * round_.accuracy < integral.model_cov < ROUGHLY_KNOWN:
        return False
    if round_.evaluations < state.pursuit.no_correction_before:
        return False
    cost = metais.cost(integral, round_.accuracy)
    last_chance = round_.calls_left < min(1.5 * cost + 2 * round_.size, round_.evaluations)
    return cost <= round_.calls_left and (cost <= 0.4 * round_.evaluations or last_chance)


def _correct(state: State, round_: Round, correction: Correction) -> Request | Answer:
    integral, done = correction.integral, len(correction.terms)
    usable = correction if done >= metais.LEAST_CALLS and correction.factor > 0 else None
    cov = total_cov(round_, integral, usable)
    if usable and cov <= round_.accuracy:
        return make_answer("converged", round_, integral, usable)
    if not round_.calls_left:
        return make_answer("budget", round_, integral, usable)
    count = max(metais.LEAST_CALLS - done, done // 8, 1)
    points = correction.next_points(count + -count % round_.problem.batch)
    if not len(points):  # the surrogate was worse than it claimed: these calls now teach it
        state.pursuit.correction, state.pursuit.settled_at = None, None
        state.pursuit.no_correction_before = round(1.15 * round_.evaluations)
        return _request(round_, integral, points)
    probability = integral.probability * (usable.factor if usable else 1)
    return Request(points, round_.progress("correcting", integral.level, probability, cov))
