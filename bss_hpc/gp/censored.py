"""Outputs that only bound the process: those on a plateau, or on one side of a jump.

Expectation propagation (Minka 2001; Rasmussen and Williams 2006, §3.6) replaces each bound by a
made-up observation with a noise of its own, after which the posterior is the usual one.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import erfcx, log_ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.gp import kernels
from bss_hpc.gp.posterior import Posterior
from bss_hpc.gp.spec import GpSpec, Kernel, Sites, Warp
from bss_hpc.gp.starts import plain_kernel

SWEEPS = 40  # at most; about fifteen settle the sites
DAMPING = 0.5  # all sites move at once, and neighbours would overshoot together
SETTLED = 0.02  # of a cavity's deviation: the sweeps end once none moves more
IDLE = 1e6  # times its cavity's variance: the noise of a bound that says nothing
# Of the variance that the exact outputs gave. A few of them are fitted too well, and a process that
# is too sure of itself gives way to each bound by a hair, call after call.
GROWTH, MOST_GROWTHS = 4.0, 12
LEAST_NOISE = 1e-7  # of the process's variance, so that calls astride the edge can be factorised
# Signs show nothing of the process's size. It is made small, so that the warp is linear.
SIGN_VARIANCE = 1e-10
# The kernels that compete for signs: ever more nearly a plane, and ever shorter bends.
SIGN_TRENDS = (3.0, 100.0, 3000.0)
SIGN_SCALES = (1.0, 0.3, 0.1)


def with_bounds(exact: GpSpec, points: Array, outputs: Array, sides: Array) -> GpSpec:
    """A process that was fitted to the exact outputs, given the others too.

    `sides` (n,) is 0 for an exact output, 1 where the process is above it and −1 where below.
    """
    floor, ceiling = outputs[sides < 0].max(initial=-np.inf), outputs[sides > 0].min(initial=np.inf)
    warp = replace(exact.warp, floor=float(floor), ceiling=float(ceiling))
    levels, variance = warp.forward(outputs), float(Posterior(exact).variance)
    sites, evidence = _propagate(exact.kernel, variance, points, levels, sides)
    for _ in range(MOST_GROWTHS):
        grown, likelier = _propagate(exact.kernel, GROWTH * sites.variance, points, levels, sides)
        if not likelier > evidence:
            break
        sites, evidence = grown, likelier
    return replace(exact, points=points, outputs=outputs, warp=warp, sites=sites)


def fit_signs(
    points: Array, outputs: Array, edge: float, previous: Kernel | None, *, search: bool
) -> GpSpec:
    """A process that is above `edge` wherever the outputs are, and tells nothing else of them."""
    plain = plain_kernel(points.shape[1])
    rivals = (
        [previous]
        if previous and not search
        else [
            replace(
                plain,
                length_scales=scale * plain.length_scales,
                linear=trend,
                quadratic=np.sqrt(trend),
                noise=0.0,
            )
            for trend, scale in product(SIGN_TRENDS, SIGN_SCALES)
        ]
    )
    sides, level = np.where(outputs > edge, 1, -1), np.zeros(len(points))
    fits = [(*_propagate(each, SIGN_VARIANCE, points, level, sides), each) for each in rivals]
    sites, _, kernel = max(fits, key=lambda found: found[1])
    warp = Warp(anchor=edge, scale=float(np.ptp(outputs)))
    return GpSpec(points=points, outputs=outputs, kernel=kernel, warp=warp, sites=sites)


def _propagate(
    kernel: Kernel, variance: float, points: Array, bounds: Array, sides: Array
) -> tuple[Sites, float]:
    """The sites, and the log marginal likelihood up to a constant that no kernel changes."""
    matrix, bounded = kernels.covariance(kernel, points, points), sides != 0
    unit = np.sqrt(variance)
    bounds = bounds / unit
    values, noises = bounds + sides * np.sqrt(matrix.diagonal()), bounded * matrix.diagonal()
    before = np.full(len(points), np.inf)
    for _ in range(SWEEPS):
        # Each site's cavity is its leave-one-out prediction.
        factor = kernels.factorise(matrix + np.diag(noises), kernels.noises(kernel, points))
        inverse = cho_solve((factor, True), np.eye(len(points)), check_finite=False)
        ones = inverse.sum(axis=1)
        precision = inverse - np.outer(ones, ones / ones.sum())
        total = 1 / np.maximum(precision.diagonal(), 1e-300)
        errors = precision @ values * total
        mean, spread = values - errors, np.sqrt(np.maximum(total - noises, LEAST_NOISE))
        margin = np.maximum(sides * (mean - bounds) / spread, -1e5)
        if np.all((np.abs(mean - before) < SETTLED * spread)[bounded]):
            break
        before = mean
        hazard = np.sqrt(2 / np.pi) / erfcx(-margin / np.sqrt(2))
        shrink = np.clip(hazard * (hazard + margin), 1 / IDLE, 1 - 1e-6)
        new_values = mean + sides * spread / (hazard + margin)
        new = DAMPING / np.maximum(spread**2 * (1 / shrink - 1), LEAST_NOISE)
        old = (1 - DAMPING) / np.where(bounded, noises, 1)
        values = np.where(bounded, (new * new_values + old * values) / (new + old), values)
        noises = bounded / (new + old)
    gaussian = (
        -np.log(factor.diagonal()).sum() - (np.log(ones.sum()) + values @ precision @ values) / 2
    )
    gaussian -= (np.sum(~bounded) - 1) * np.log(unit)
    corrections = log_ndtr(margin) + (np.log(total) + errors**2 / total) / 2
    return Sites(values * unit, noises, sides, variance), float(
        gaussian + corrections[bounded].sum()
    )
