"""The chance that a diffusion crosses a double well's barrier before it falls back to its bottom.

A state is a whole path and its score is its highest point (Walter 2016, §3.6.1). Many paths fall
at once, so the score has an atom. Run it with `python diffusion.py`, under `mpiexec` or not.
"""

import numpy as np
from scipy import stats

import bss_hpc

START, BOTTOM, GOAL = -0.9, -1.0, 0.5
STEPS, TIME_STEP, TEMPERATURE = 100, 0.1, 0.02
NOISE = np.sqrt(2 * TEMPERATURE * TIME_STEP)


def drifted(x):
    """One step of Euler's scheme in the potential x⁴/4 − x²/2, without its noise."""
    return x + (x - x**3) * TIME_STEP


def regrow(paths, kept, rng):
    """Draws each path anew after its step `kept`. A path stays where it ends."""
    for step in range(kept.min(), STEPS):
        x = paths[:, step]
        moved = drifted(x) + NOISE * rng.standard_normal(len(x))
        moved = np.where((x > BOTTOM) & (x <= GOAL), moved, x)
        paths[:, step + 1] = np.where(step >= kept, moved, paths[:, step + 1])
    return paths


def sample(count, rng):
    return regrow(np.full((count, STEPS + 1), START), np.zeros(count, dtype=int), rng)


def move(paths, levels, rng):
    """Keeps each path up to where it first reaches its level."""
    return regrow(paths, (paths >= levels[:, None]).argmax(axis=1), rng)


def score(paths):
    return paths.max(axis=1)


def by_quadrature(cells=1500):
    """The same probability, from the transitions between small cells."""
    edges = np.linspace(BOTTOM, GOAL, cells + 1)
    places = np.append((edges[1:] + edges[:-1]) / 2, START)
    beyond = stats.norm.sf(edges, drifted(places)[:, None], NOISE)
    transitions, chances = -np.diff(beyond), np.zeros(cells + 1)
    for _ in range(STEPS):
        chances = beyond[:, -1] + transitions @ chances[:-1]
    return chances[-1]


if __name__ == "__main__":
    result = bss_hpc.run_states(
        sample=sample,
        move=move,
        score=score,
        estimate={"side": "above", "threshold": GOAL},
        method={"particles": 5000, "steps": 1, "seed": 1},
    )
    if bss_hpc.is_master():
        lower, upper = result.interval
        print(f"walks: {result.estimate:.3g}, from {lower:.3g} to {upper:.3g}")
        print(f"quadrature: {by_quadrature():.3g}")
