"""Counts the solutions of a Boolean formula with walks on bit strings, and checks by enumeration.

The score is the number of clauses that an assignment satisfies (Walter 2016, §3.6.2).
Run it with `python count_solutions.py`, under `mpiexec` or not.
"""

import numpy as np

import bss_hpc

VARIABLES, CLAUSES = 20, 70

# Each clause holds if one of its three variables has the value wanted of it.
maker = np.random.default_rng(3)
MEMBERS = np.array([maker.choice(VARIABLES, 3, replace=False) for _ in range(CLAUSES)])
WANTED = maker.random((CLAUSES, 3)) < 0.5


def sample(count, rng):
    return rng.random((count, VARIABLES)) < 0.5


def move(bits, levels, rng):
    """Flips one bit of each string."""
    bits[np.arange(len(bits)), rng.integers(VARIABLES, size=len(bits))] ^= True
    return bits


def score(bits):
    holds = bits[:, MEMBERS] == WANTED
    return (holds[..., 0] | holds[..., 1] | holds[..., 2]).sum(axis=1)


def enumerate_solutions():
    numbers = np.arange(2**VARIABLES)
    for members, wanted in zip(MEMBERS, WANTED, strict=True):
        numbers = numbers[((numbers[:, None] >> members) & 1 == wanted).any(axis=1)]
    return len(numbers)


if __name__ == "__main__":
    result = bss_hpc.run_states(
        sample=sample,
        move=move,
        score=score,
        estimate={"side": "above", "threshold": CLAUSES - 1},
        method={"particles": 2000, "seed": 1},
    )
    if bss_hpc.is_master():
        estimate, lower, upper = np.array([result.estimate, *result.interval]) * 2**VARIABLES
        print(f"walks: {estimate:.0f} solutions, from {lower:.0f} to {upper:.0f}")
        print(f"enumeration: {enumerate_solutions()}")
