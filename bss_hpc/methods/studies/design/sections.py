"""The figures of a curve whose rows were fixed beforehand."""

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import SweepFigures, Tail
from bss_hpc.core.sweep import Sweep


def figures_of_sections(sweep: Sweep, table: Array, is_accurate: Array) -> SweepFigures:
    """Return the figures of a curve whose k rows are `sweep.sections`, and were sampled.

    `table` (k, 3) holds each row's estimate and the ends of its interval.
    """
    values = np.array([sweep.space.value(each.position) for each in sweep.sections])
    order = np.argsort(values)
    return SweepFigures(
        section=sweep.sections[0],
        value=float(values[0]),
        interval=None,
        roots=(),
        curve=Tail(values[order], *table[order].T),
        is_accurate=is_accurate[order],
        is_probed=np.zeros(len(values), dtype=bool),
    )
