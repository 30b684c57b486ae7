"""Outputs that are printed with few digits, or that lie on the threshold itself."""

import numpy as np

from bss_hpc.arrays import Array

WITNESSES = 4  # this many outputs are all round by chance once in 10,000 times


def rounding_edge(outputs: Array, threshold: float) -> float:
    """The unrounded value from which a printed output is above the threshold."""
    above = np.sort(outputs[outputs > threshold])[: 2 * WITNESSES]
    if len(above) < WITNESSES or not above.any():
        return threshold
    top = int(np.floor(np.log10(np.abs(above).max())))
    for step in 10.0 ** np.arange(top, top - 7, -1):
        if np.all(np.abs(above / step - np.round(above / step)) < 1e-7):
            edge = float((np.floor(threshold / step + 1e-7) + 0.5) * step)
            return threshold if np.any((outputs <= threshold) & (outputs >= edge)) else edge
    return threshold


def sink_ties(outputs: Array, level: float) -> Array:
    """Lowers a plateau that lies at the level: the event is strict, and a process is never flat."""
    tied = outputs == level
    if tied.sum() < 2 or tied.all():
        return outputs
    return np.where(tied, level - np.median(np.abs(outputs[~tied] - level)), outputs)
