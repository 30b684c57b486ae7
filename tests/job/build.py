"""Small jobs for tests."""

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
