"""Chooses what drives a method, from the seeds and the [design] of its problem."""

from collections.abc import Callable
from functools import partial
from typing import Any

from bss_hpc.core.problem import Problem, Workers
from bss_hpc.methods.contract import Method

Maker = Callable[[Problem, Workers], Any]


def surrogate_driver(search: Maker, problem: Problem, workers: Workers) -> Method[Any]:
    """Return a surrogate method in rounds. With a seed, the model of scatter takes its place."""
    # The imports are late, because a sampling method starts sooner without the learner's.
    from bss_hpc.methods.free_model.driver import RoundsOrFreeModel
    from bss_hpc.methods.scatter import Scatter, can_model_scatter

    if problem.seed_axes and can_model_scatter(problem):
        return Scatter(problem, workers)
    return RoundsOrFreeModel(search, problem, workers)


def sampling_driver(make: Maker, problem: Problem, workers: Workers) -> Method[Any]:
    """Return a sampling method, which under [design] makes one run for each value."""
    from bss_hpc.methods.limits import sampling_method

    if problem.sweep is None:
        return sampling_method(make, problem, workers)
    from bss_hpc.methods.each_value import EachValue

    return EachValue(partial(sampling_method, make), problem, workers)
