"""Forecasts what a job will cost, before anything is known of its probability.

The sampling methods have formulas for their cost, with factors measured on the reference problems.
The surrogate methods have none, so their forecast is the range that smooth outputs take.
"""

import math
from dataclasses import dataclass

from bss_hpc.core.life import MOST_VISITS
from bss_hpc.core.problem import DEFAULT_ACCURACY, MANY_INPUTS
from bss_hpc.job import Job
from bss_hpc.methods import METHODS, WALK_COSTS, importance_calls, walk_calls

USUAL_PROBABILITIES = (1e-3, 1e-9)
START_SECONDS = 1.0
SEARCH_SECONDS = 0.15  # the master's time to choose one call of a surrogate method
# The master's time for each of the times of [time], in an easy case and in a hard one.
TIME_SECONDS = {"history": (0.1, 0.8), "step": (0.4, 4.0)}
CALLS_PER_VARIABLE = 12  # what the search for the cheapest design adds, on its benchmark
MOVE_SECONDS = 1e-7  # a sampling method's time to propose a point, for each input


@dataclass(frozen=True)
class Cost:
    calls: int
    seconds: float
    over_budget: bool  # whether more than `max_calls` are needed; `calls` is then `max_calls`


def forecast(job: Job, call_seconds: float, workers: int) -> tuple[Cost, Cost]:
    """Return the job's likely cost in an easy case and in a hard case."""
    method = job.method
    batch = METHODS[method.name].useful_batch(method.batch or workers, method.max_calls)
    costs = []
    for hard in (False, True):
        if METHODS[method.name].surrogate:
            wanted = _surrogate_calls(job, batch, hard)
            calls = min(wanted, method.max_calls)
            rounds = math.ceil(calls / batch) * math.ceil(batch / workers)
            seconds = rounds * call_seconds + calls * SEARCH_SECONDS / math.sqrt(batch)
            if job.time:
                seconds += len(job.time.values) * TIME_SECONDS[job.time.calls][hard]
        else:
            wanted = _sampling_calls(job, hard) * (len(job.sweep.sections) if job.sweep else 1)
            calls = min(wanted, method.max_calls)
            each = call_seconds + MOVE_SECONDS * job.space.dimension
            seconds = calls * each / min(workers, batch)
        over = wanted > method.max_calls
        costs.append(
            Cost(int(calls if over else float(f"{calls:.2g}")), START_SECONDS + seconds, over)
        )
    return costs[0], costs[1]


def seen_inputs(job: Job) -> int:
    """Return how many standard normal inputs the simulator's outputs depend on."""
    basis = job.event.basis(job.event.outputs.values())
    return job.space.dimension if basis is None else int(basis.shape[1])


def _surrogate_calls(job: Job, batch: int, hard: bool) -> float:
    dimension, method = seen_inputs(job), job.method
    if method.options.get("published") and METHODS[method.name].published_calls:
        return method.max_calls  # the published method has no stopping rule
    if job.space.seed_axes and job.simulator.noise != "remove":  # as on the benchmark of seeds
        return max((60 if hard else 15) / (method.accuracy or DEFAULT_ACCURACY) ** 2, 150)
    calls = 40.0 + 20 * dimension if hard else 8.0 + 4 * dimension
    # With many inputs, the calls go to the checks and to slopes: every slope in the hard case, and
    # only the few that matter in the easy case.
    if dimension > MANY_INPUTS:
        calls = 250.0 + 1.5 * dimension if hard else 70.0 + 0.5 * dimension
    calls *= (DEFAULT_ACCURACY / (method.accuracy or DEFAULT_ACCURACY)) ** 0.25
    calls *= 1 + 0.3 * max(len(job.estimate.thresholds) - 1, 0)
    if job.sizing:
        calls += CALLS_PER_VARIABLE * len(job.sizing.variables)
    if job.time and job.time.is_stepped:  # Each time gets a call.
        calls += min(len(job.time.values), MOST_VISITS)
    if job.design:  # the factors are measured on the benchmark of designs
        calls *= 1.7 if job.design.target else 2.7
    return calls + method.options.get("initial_design", 0) + (batch - 1) * (8 if hard else 2)


def _sampling_calls(job: Job, hard: bool) -> float:
    method = job.method
    # The walks that estimate a mean go down to about the same probabilities.
    probability = job.estimate.probability or USUAL_PROBABILITIES[hard]
    precision = method.accuracy**-2 if method.accuracy else 0.0  # one over the relative variance
    if method.name in WALK_COSTS:
        least, steps = method.particles or 100, method.options.get("steps", 0)
        calls = walk_calls(method.name, probability, method.accuracy, least, steps)
    elif method.name == "importance":
        calls = importance_calls(probability, method.accuracy, job.space.dimension)
    else:  # Monte Carlo, which also stands for a method with no law of its own
        variance = (100 if hard else 1) if job.estimate.quantity == "mean" else 1 / probability
        calls = max(variance * precision, method.particles or 1000)
    return calls * (1.5 if hard else 0.7) if precision else calls
