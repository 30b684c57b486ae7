"""Small jobs for tests."""

import numpy as np

from bss_hpc.job import Job

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


def job_of(**tables):
    """A job of two standard normal inputs, `x1` and `x10`, with some tables replaced."""
    defaults = {
        "inputs": {"x1": NORMAL, "x10": NORMAL},
        "simulator": {"formula": "1"},
        "estimate": {"side": "above", "threshold": 3},
    }
    return Job(**defaults | tables)


def space_of(correlation=None, **inputs):
    return job_of(inputs=inputs, correlation=correlation).space


def grid(*counts):
    """Points (n, axes) that fill a unit line, square or cube."""
    axes = np.meshgrid(*(np.linspace(0, 1, count) for count in counts))
    return np.stack(axes, -1).reshape(-1, len(counts))


def field_of(points, kernel="gaussian", length=0.7, law=NORMAL, **others):
    return law | {"field": {"points": points, "kernel": kernel, "length": length, **others}}
