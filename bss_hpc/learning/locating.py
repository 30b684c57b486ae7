"""Finds every part of the surrogate's event, and a law that samples them all."""

import math

import numpy as np
from scipy.special import ndtr

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import MANY_INPUTS
from bss_hpc.learning import modes
from bss_hpc.learning.integration import ROUGH_SAMPLE, correction_density, draw, event_index
from bss_hpc.learning.stages import stages
from bss_hpc.learning.surrogate import Surrogate
from bss_hpc.sampling.mixture import Mixture, blend, embedded, fit_mixture

PARTICLES = 400  # they only have to find the event, not to measure it
SCOUTS = 200  # so that a part with a tenth of the wide hits gets about twenty
WIDE_DRAWS = 3000  # about as many of them hit the event as there are scouts
WIDE_INDEX = 1.5  # β / s, at which one wide draw in fifteen is a hit
SCOUT_MOVES = 50  # the wide draws' excess scatter is gone after about a dozen accepted ones
SCOUTS_EACH = 12  # for each number that is learnt, where that makes more: any may be a mode
INSIDE = math.log(0.1)  # log g, from which a scout counts as in the event
SLOPES = 24  # at particles, for the directions in which a mode bends
AXIAL_REACH = 3.0  # deviations past the event's index, at which each input is tried alone
FEW_MODES = 4  # the fitted mixture holds so many
ANCHORED = 0.35  # of the draws


def locate(surrogate: Surrogate, rng: np.random.Generator) -> Mixture:
    """A law to draw the importance sample from.

    The stages can lose a region that rises late, so scouts also start from the design's points and
    from far out, and join the particles wherever they find a comparable density. With many
    inputs, outputs or modes, each mode also gets a component that no refit can lose.
    """
    *_, (last, particles) = stages(surrogate, PARTICLES, rng)
    level = last.level
    index = event_index(math.exp(particles.log_probability))
    learnt = sum(np.size(each.variance) for each in surrogate.posteriors)
    count = min(max(SCOUTS, SCOUTS_EACH * learnt), WIDE_DRAWS // 2)
    axial = _axial(surrogate, level, index)
    fresh = np.vstack([axial, _wide(surrogate, level, index, count, rng)])
    scouts, log_excursion = _drawn_in(surrogate, level, np.r_[fresh, surrogate.landmarks], rng)
    is_reduced = surrogate.dimension > MANY_INPUTS
    basis, anchors = np.eye(surrogate.dimension), None
    if is_reduced or learnt > 1 or len(axial):
        inside = scouts[: len(fresh)][log_excursion[: len(fresh)] > INSIDE]
        starts = np.vstack([rng.choice(particles.points, SLOPES), inside])
        anchors = modes.anchors(surrogate, level, starts, index, SLOPES + 3 * learnt + len(axial))
    if is_reduced and anchors:
        basis = modes.span(np.r_[anchors.means, modes.normals(surrogate, level, starts[:SLOPES])])

    def fitted(points: Array, masses: Array, typical: slice) -> Mixture:
        """Scouts are still too wide across the basis, so only `typical` points say how wide."""
        found = fit_mixture(points @ basis, masses, rng)
        if is_reduced:
            across = np.sum((points - points @ basis @ basis.T)[typical] ** 2, axis=1)
            variance = np.average(across, weights=masses[typical])
            found = embedded(found, basis, (variance + 1) / (len(basis) - basis.shape[1] + 1))
        return blend(found, anchors, ANCHORED) if anchors else found

    usual = particles.log_excursion - 0.5 * np.sum((particles.points @ basis) ** 2, axis=1)
    heights = log_excursion - 0.5 * np.sum((scouts @ basis) ** 2, axis=1)
    points = np.vstack([particles.points, scouts[heights > np.quantile(usual, 0.05) - 3]])
    mixture = fitted(points, np.ones(len(points)), slice(PARTICLES))
    for _ in range(2):
        drawn, weights, predictive = draw(surrogate, mixture, ROUGH_SAMPLE, rng)
        excursion = ndtr(predictive.margins(level))
        masses = weights * (excursion + correction_density(excursion))
        if not masses.any():
            break
        # One heavy point must not pull the whole mixture to itself.
        masses = np.minimum(masses / masses.sum(), 0.02)
        kept = masses > 1e-6
        points = np.vstack([drawn[kept], particles.points])
        masses = np.concatenate([masses[kept], np.full(PARTICLES, 0.1 / PARTICLES)])
        mixture = fitted(points, masses, slice(None))
    return mixture


def _axial(surrogate: Surrogate, level: float, index: float) -> Array:
    """The points of the event that have one input far out and no other, if they are many.

    A sum of heavy tails fails by any one of its terms: too many modes for random draws to meet.
    """
    axes = surrogate.event.input_axes(np.eye(surrogate.dimension))[1].T
    points = (index + AXIAL_REACH) * np.r_[axes, -axes]
    points = points[surrogate.predictive(points).log_excursion(level) > INSIDE]
    return points if len(points) > FEW_MODES else points[:0]


def _wide(
    surrogate: Surrogate, level: float, index: float, count: int, rng: np.random.Generator
) -> Array:
    """Random points (count, d) far out, most of which are in the event.

    A point of deviation s in every input is in a flat-sided region at the index β with probability
    Φ(−β / s), in any dimension. So wide draws meet every limit, side and element that matters.
    """
    wide = max(index / WIDE_INDEX, 1) * rng.standard_normal((WIDE_DRAWS, surrogate.dimension))
    odds = surrogate.predictive(wide).log_excursion(level) + rng.gumbel(size=WIDE_DRAWS)
    return wide[np.argsort(-odds)[:count]]


def _drawn_in(
    surrogate: Surrogate, level: float, points: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The points, each moved inwards within its own part of the event, and their log g."""
    current = surrogate.predictive(points).log_excursion(level)
    steps = np.full((len(points), 1), 0.5)
    for _ in range(SCOUT_MOVES):  # of Crank and Nicolson's kind, which pull towards the origin
        proposals = np.sqrt(1 - steps**2) * points + steps * rng.standard_normal(points.shape)
        proposed = surrogate.predictive(proposals).log_excursion(level)
        accepted = rng.standard_exponential(len(points)) > current - proposed
        points[accepted], current[accepted] = proposals[accepted], proposed[accepted]
        steps = np.minimum(steps * np.where(accepted, 1.3, 0.92)[:, None], 0.7)
    return points, current
