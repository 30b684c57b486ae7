"""`moving-particles` is one walk that is read in three ways."""

from bss_hpc.core.problem import Problem, Workers
from bss_hpc.methods.mean import Mean
from bss_hpc.methods.moving_particles import MovingParticles
from bss_hpc.methods.quantile import Quantile


def moving_particles(problem: Problem, workers: Workers) -> MovingParticles | Mean:
    if problem.quantity == "mean":
        return Mean(problem, workers)
    return (Quantile if problem.quantity == "quantile" else MovingParticles)(problem, workers)
