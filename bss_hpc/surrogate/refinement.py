"""From a surrogate that has reached the event to an answer that can be signed."""

from dataclasses import dataclass, replace

import numpy as np

from bss_hpc.arrays import Array
from bss_hpc.contract import Problem, Progress
from bss_hpc.criteria.batch import choose
from bss_hpc.criteria.belief import Belief
from bss_hpc.gp.posterior import Z95, Posterior
from bss_hpc.streams import stream
from bss_hpc.surrogate import correction as metais
from bss_hpc.surrogate.correction import Correction
from bss_hpc.surrogate.integral import Integral, integrate, locate
from bss_hpc.surrogate.model import LEAST_PROBABILITY, Model
from bss_hpc.surrogate.probes import probes
from bss_hpc.surrogate.state import Answer, Ending, Request, State

CANDIDATES = 300
# Shares of `accuracy`, with room to spare when they are added in quadrature.
MODEL_SHARE = 0.8
SAMPLING_SHARE = 0.3
MIXTURE_LIFE = 4  # rounds
MANY_INPUTS = 10  # above this, no design is dense enough for the process to vouch for itself
CONFIRMATIONS = 3  # calls over which the error must stay small


@dataclass(frozen=True, kw_only=True)
class Round:
    """What the choice of one round's calls depends on."""

    problem: Problem
    model: Model
    threshold: float
    accuracy: float
    criterion: str
    evaluations: int
    calls_left: int
    rng: np.random.Generator

    @property
    def size(self) -> int:
        """One batch, or a few once the design is so large that one point changes little."""
        batch = self.problem.batch
        return min(batch * max(self.evaluations // (35 * batch), 1), self.calls_left)

    def uncalibrated(self) -> "Round":
        """With the process's own deviations, as the published algorithms have them."""
        posterior = Posterior(self.model.posterior.spec, calibrated=False)
        return replace(self, model=replace(self.model, posterior=posterior))

    def choose(self, belief: Belief, criterion: str, limit: int = CANDIDATES) -> Array:
        few = belief.pruned(max(limit, 2 * self.size), self.rng)
        return choose(self.model.posterior, few, criterion, self.size)

    def progress(self, stage: str, level: float, probability: float, cov: float | None) -> Progress:
        """At the event's own level."""
        output = self.model.output(level)
        estimate = probability if self.model.tail is None else output
        return Progress(stage, estimate, cov, output, probability)


def refine(state: State, round_: Round) -> Request | Answer:
    pursuit = state.pursuit
    if pursuit.correction is not None:
        return _correct(state, round_, pursuit.correction)
    integral = _rough_integral(state, round_)
    if integral.probability < LEAST_PROBABILITY:
        return _answer("vanishing", round_, integral)
    if state.objection or _is_lost(round_, integral):
        return _answer("lost", round_, _fine_integral(state, round_, integral))

    checks = _checks(state, round_, integral)
    small = integral.model_cov <= MODEL_SHARE * round_.accuracy and not len(checks)
    pursuit.settled_at = (pursuit.settled_at or round_.evaluations) if small else None
    if not round_.calls_left:
        integral = _fine_integral(state, round_, integral)
        sure = small and integral.cov <= round_.accuracy and not _needs_correction(state, round_)
        return _answer("converged" if sure else "budget", round_, integral)
    if len(checks):
        return _request("probing", round_, integral, checks)

    if pursuit.settled_at and round_.evaluations >= pursuit.settled_at + CONFIRMATIONS:
        integral = _fine_integral(state, round_, integral)
        if integral.cov <= round_.accuracy:
            if _needs_correction(state, round_):
                return _start_correction(state, round_, integral)
            return _answer("converged", round_, integral)
        if integral.sampling_cov > 0.6 * round_.accuracy >= integral.model_cov:
            return _answer("lost", round_, integral)
    elif _correction_pays(state, round_, integral):
        integral = _fine_integral(state, round_, integral)
        if _correction_pays(state, round_, integral):
            return _start_correction(state, round_, integral)
    return _request("refining", round_, integral, np.empty((0, round_.model.dimension)))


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
    cov = max(SAMPLING_SHARE * round_.accuracy, min(rough.model_cov, 0.1) / 10)
    return integrate(round_.model, pursuit.mixture, round_.rng, cov)


def _is_lost(round_: Round, integral: Integral) -> bool:
    """Half the budget is gone, and not even the order of magnitude is known."""
    return round_.evaluations >= max(round_.calls_left, 150) and integral.model_cov > 1.5


def _checks(state: State, round_: Round, integral: Integral) -> Array:
    """Once the event is roughly known: the probes, and a call inside it if none has been there."""
    evidence, belief = state.evidence, integral.belief
    if integral.model_cov > max(0.4, round_.accuracy):
        return belief.points[:0]
    points = belief.points[:0]
    if not state.answers:
        rng = stream(round_.problem.seed, "probes")
        points = probes(round_.model, integral, evidence.points, rng)
    seen = evidence.values.max() > round_.model.output(integral.level)
    if not seen and not (round_.model.failure_is_event and evidence.failed.any()):
        witness = round_.rng.choice(belief.points, p=_shares(belief.weights * belief.excursion**8))
        points = np.vstack([witness, points])
    return points


def _shares(masses: Array) -> Array:
    masses = masses + 1e-300
    return masses / masses.sum()


def _request(stage: str, round_: Round, integral: Integral, checks: Array) -> Request:
    """The checks, and points of the criterion to fill the round."""
    points = checks
    if room := -len(checks) % round_.problem.batch if len(checks) else round_.size:
        points = np.vstack([checks, round_.choose(integral.belief, round_.criterion)[:room]])
    progress = round_.progress(stage, integral.level, integral.probability, integral.cov)
    return Request(points, progress, near_event=not len(checks))


def _needs_correction(state: State, round_: Round) -> bool:
    doubted = round_.model.dimension > MANY_INPUTS
    return bool(round_.problem.options.get("correction", doubted))


def _correction_pays(state: State, round_: Round, integral: Integral) -> bool:
    """Whether the surrogate improves so slowly that measuring its error is the shorter way."""
    if round_.problem.options.get("correction") is False or integral.model_cov > 0.4:
        return False
    if round_.evaluations < state.pursuit.no_correction_before:
        return False
    cost = metais.cost(integral, 0.9 * round_.accuracy)
    last_chance = round_.calls_left < min(1.5 * cost + 2 * round_.size, round_.evaluations)
    return cost <= round_.calls_left and (cost <= 0.4 * round_.evaluations or last_chance)


def _start_correction(state: State, round_: Round, integral: Integral) -> Request | Answer:
    count = 2 * metais.cost(integral, 0.9 * round_.accuracy) + round_.problem.batch
    threshold = (
        round_.threshold if round_.model.tail is None else round_.model.output(integral.level)
    )
    state.pursuit.correction = Correction.plan(integral, threshold, count, round_.rng)
    return _correct(state, round_, state.pursuit.correction)


def _correct(state: State, round_: Round, correction: Correction) -> Request | Answer:
    integral, done = correction.integral, len(correction.terms)
    enough = done >= metais.LEAST_CALLS
    if enough and np.hypot(correction.cov, integral.sampling_cov) <= round_.accuracy:
        return _answer("converged", round_, integral, correction)
    if not round_.calls_left:
        return _answer("budget", round_, integral, correction if enough else None)
    count = max(metais.LEAST_CALLS - done, done // 8, 1)
    points = correction.next_points(count + -count % round_.problem.batch)
    if len(points):
        cov = correction.cov if enough else integral.cov
        probability = integral.probability * (correction.factor if enough else 1)
        return Request(points, round_.progress("correcting", integral.level, probability, cov))
    # The surrogate was worse than it claimed. These calls now teach it.
    state.pursuit.correction, state.pursuit.settled_at = None, None
    state.pursuit.no_correction_before = round(1.15 * round_.evaluations)
    points = round_.choose(integral.belief, round_.criterion)
    return Request(points, round_.progress("refining", integral.level, integral.probability, None))


def _answer(
    ending: Ending, round_: Round, integral: Integral, correction: Correction | None = None
) -> Answer:
    model = round_.model
    probability, cov = integral.probability, integral.cov
    details: dict[str, float | int | str] = {
        "surrogate_cov": integral.model_cov,
        "integration_cov": integral.sampling_cov,
    }
    if correction is not None and correction.factor > 0:
        probability = min(probability * correction.factor, 1.0)
        cov = float(np.hypot(correction.cov, integral.sampling_cov))
        details |= {
            "correction_factor": correction.factor,
            "correction_calls": len(correction.terms),
        }
    if model.tail is None:
        threshold, interval = round_.threshold, lognormal_interval(probability, cov)
    else:
        low, high = lognormal_interval(1.0, cov, most=np.inf)
        factors = [model.tail / probability / ratio for ratio in (1.0, low, high)]
        threshold, lower, upper = (model.output(integral.level_at(each)) for each in factors)
        probability, interval = model.tail, (lower, upper)
    return Answer(
        ending=ending,
        threshold=threshold,
        probability=probability,
        interval=interval,
        cov=cov,
        details=details,
    )


def lognormal_interval(mean: float, cov: float, most: float = 1.0) -> tuple[float, float]:
    """At 95%, reaching down to the quantile of a lognormal law that has this mean and cov."""
    spread = np.sqrt(np.log1p(min(cov, 1e6) ** 2))
    lower, upper = mean * np.exp([-Z95 * spread - spread**2 / 2, Z95 * spread])
    return float(lower), min(float(upper), most)
