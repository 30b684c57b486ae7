"""Co-kriging from SMT in a plain loop, as a user might write it for a job with a coarse model."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from bss_hpc.core.arrays import Array
from bss_hpc.job import Job
from bss_hpc.parallel.orders import HostedSimulator
from bss_hpc.runner.setup import RunSetup

REACH = 6.0  # The first design fills a cube of this half-width, in standard deviations.
COARSE_PER_INPUT, FINE_PER_INPUT = 10, 2
MOST_FINE_CALLS = 60
SURE = 2.0  # The loop ends when every candidate's sign is known by so many deviations.
CANDIDATES, LAST_SAMPLE = 1000, 10_000  # points in each level of subset simulation
MOST_LEVELS, CHAIN_LENGTH = 12, 10


class PeerRun(NamedTuple):
    estimate: float
    met_its_rule: bool
    calls: int
    coarse_calls: int


def margins(job: Job, model: HostedSimulator, points: Array) -> Array:
    """Return one model's margins (n, J), which are positive where they fail."""
    values = model.values_at(points)
    given = job.event.given_values(values)
    outputs = model.simulator.evaluate(values).outputs
    given |= {node: np.transpose(outputs[name]) for name, node in job.event.outputs.items()}
    level = 0.0 if job.limits else job.estimate.sign * job.estimate.thresholds[-1]
    return np.asarray(job.event.evaluate(given, len(points)).T - level)


def subset(
    margin: Callable[[Array], Array], dimension: int, size: int, rng: np.random.Generator
) -> tuple[float, Array]:
    """Return the probability of a positive margin by subset simulation, and all its points."""
    points = rng.standard_normal((size, dimension))
    values, probability, seen = margin(points), 1.0, [points]
    for stage in range(MOST_LEVELS):
        kept = np.argsort(values)[-size // CHAIN_LENGTH :]
        if (level := values[kept[0]]) > 0:
            break
        chain, step = [(points[kept], values[kept])], 0.6 / np.sqrt(1 + stage)
        while len(chain) < CHAIN_LENGTH:
            old, before = chain[-1]
            new = np.sqrt(1 - step**2) * old + step * rng.standard_normal(old.shape)
            is_in = (after := margin(new)) >= level
            chain.append((np.where(is_in[:, None], new, old), np.where(is_in, after, before)))
        points, values = map(np.concatenate, zip(*chain, strict=True))
        probability /= CHAIN_LENGTH
        seen.append(points)
    return probability * float(np.mean(values > 0)), np.vstack(seen)


def run(job: Job, seed: int) -> PeerRun:
    """Add the point with the least sure sign to both models, until every sign is sure."""
    from smt.applications import MFK

    fine_model = RunSetup.of_job(job).model(None)
    coarse_model, dimension = fine_model.coarse, job.space.dimension
    assert coarse_model is not None
    rng = np.random.default_rng(seed)
    cube = qmc.LatinHypercube(dimension, seed=seed).random(COARSE_PER_INPUT * dimension)
    coarse_points = REACH * (2 * cube - 1)
    fine_points = coarse_points[: FINE_PER_INPUT * dimension + 2]
    spreads = margins(job, coarse_model, rng.standard_normal((100, dimension))).std(axis=0)

    def governing(model: HostedSimulator, points: Array) -> Array:
        return np.max(margins(job, model, points) / spreads, axis=1)

    while True:
        process = MFK(theta0=[0.1] * dimension, n_start=1, hyper_opt="TNC", print_global=False)
        process.set_training_values(coarse_points, governing(coarse_model, coarse_points), name=0)
        process.set_training_values(fine_points, governing(fine_model, fine_points))
        with warnings.catch_warnings(action="ignore"):
            process.train()

        def mean(points: Array, process: MFK = process) -> Array:
            return np.ravel(process.predict_values(points))

        candidates = subset(mean, dimension, CANDIDATES, rng)[1]
        deviations = np.sqrt(np.maximum(process.predict_variances(candidates).ravel(), 1e-300))
        sureness = np.abs(mean(candidates)) / deviations
        if (is_sure := sureness.min() > SURE) or len(fine_points) >= MOST_FINE_CALLS:
            estimate = subset(mean, dimension, LAST_SAMPLE, rng)[0]
            return PeerRun(estimate, bool(is_sure), len(fine_points), len(coarse_points))
        new = candidates[sureness.argmin()]
        coarse_points, fine_points = np.vstack([coarse_points, new]), np.vstack([fine_points, new])
