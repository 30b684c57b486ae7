"""Runs a method on a function of standard normal points, with no job, folder or MPI."""

import numpy as np

from bss_hpc.core.event import as_calls
from bss_hpc.core.problem import Problem
from bss_hpc.methods import METHODS


class DirectWorkers:
    def __init__(self, function):
        self.function = function
        self.calls = 0

    def evaluate(self, points):
        self.calls += len(points)
        return np.asarray(self.function(points), dtype=float)

    def observe(self, points):
        return as_calls(self.evaluate(points))

    def map(self, task, pieces):
        return [task(piece, self.evaluate) for piece in pieces]


def solve(name, function, **settings):
    """The outcome, and the calls that it took."""
    settings.setdefault("max_calls", METHODS[name].max_calls)
    workers = DirectWorkers(function)
    method = METHODS[name].load()(Problem(**settings), workers)
    state = method.start()
    while not method.finished(state):
        method.step(state)
    return method.outcome(state), workers.calls
