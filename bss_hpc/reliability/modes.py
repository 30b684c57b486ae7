"""An event's failure modes, in standard normal space."""

from dataclasses import dataclass

from bss_hpc.arrays import Array
from bss_hpc.contract import Sample
from bss_hpc.reliability.design_point import most_likely_point
from bss_hpc.reliability.regions import separate
from bss_hpc.reliability.weighted import outward_axes, take, width

WIDE = 1.8  # standard deviations; the region beyond a plane has a width of 1


@dataclass(frozen=True)
class Mode:
    share: float  # of the probability of all the modes found
    point: Array  # the most likely one
    extended: bool  # other points, far from that one, are nearly as likely


def find_modes(event: Sample, level: float) -> list[Mode]:
    """`event` is the inputs given an output above `level`. The largest mode comes first."""
    regions, axes = separate(event), outward_axes(event)
    total = sum(event.weights[rows].sum() for rows in regions)
    modes = []
    for rows in regions:
        region = take(event, rows)
        point = most_likely_point(region, level, axes)
        spread = width(region.points, region.weights)
        modes.append(Mode(float(event.weights[rows].sum() / total), point, spread > WIDE))
    return modes
