"""Which inputs drive the event: how far each one's law, given the event, is from its own.

For a linear limit state these are FORM's importance factors α², and with correlated inputs Der
Kiureghian's γ². Unlike those, they hold for several modes and for curved regions too.
"""

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import Sample
from bss_hpc.core.intervals import effective_size

NOISE = 4.0  # standard errors; more than is usual, since a Markov chain's points are alike


def importance(event: Sample, factor: Array | None) -> tuple[Array, list[str]] | None:
    """Each input's share (d,), and where it lies in the event. None if no input stands out.

    `factor` is L, where the inputs' normal scores are L u. Then L⁻ᵀ u is taken, whose mean given
    the event is 0 for an input that only follows the others.
    """
    weights, scores, scales = event.weights, event.points, np.ones(event.points.shape[1])
    if factor is not None:
        inverse = np.linalg.inv(factor)
        scales = np.linalg.norm(inverse, axis=0)
        scores = scores @ inverse / scales
    error = effective_size(weights) ** -0.5
    mean = weights @ scores
    variance = weights @ (scores - mean) ** 2
    shift = np.where(np.abs(mean) > (NOISE - 1) * error, mean**2, 0)
    # Failures on both sides widen an input instead of shifting it.
    widening = np.where(variance > 1 + NOISE * np.sqrt(2) * error, variance - 1, 0)
    # A plane narrows an input to no less than 1 − α². What is narrower must lie in a window.
    centre = weights @ event.points
    ratio = np.maximum(variance, 1e-12) / np.maximum(1 - shift / max(centre @ centre, 1e-12), 1e-12)
    narrowing = np.where(ratio < 1 - NOISE * np.sqrt(2) * error, ratio - 1 - np.log(ratio), 0)
    parts = np.array([shift * (mean > 0), shift * (mean < 0), widening, narrowing])
    if parts.sum(axis=0).max() < (NOISE * error) ** 2:
        return None
    shares = parts.sum(axis=0) * scales**2
    # An input that is high in some modes and idle in the rest is widened too, but on one side.
    one_sided = np.abs(weights @ (scores * np.abs(scores))) > 0.8 * widening
    parts[2, one_sided] = 0
    directions = np.array(["high", "low", "either", "middle"])[parts.argmax(axis=0)]
    return shares / shares.sum(), directions.tolist()
