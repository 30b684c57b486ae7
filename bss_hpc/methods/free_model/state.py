"""What sampling with a free model keeps between two steps. It is all that a restart has."""

from dataclasses import dataclass, field

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.estimates import DesignPoint
from bss_hpc.methods.free_model.calibration import Calibration
from bss_hpc.methods.free_model.scales import IndexScale
from bss_hpc.surrogate.training_set import TrainingSet

# The purposes of fine calls.
LADDER = "comparing the two models"
CORRECTION = "measuring the coarse model's error"
PROBE = "probing for hidden modes"
DESIGN_POINT = "calling the design points"


@dataclass(frozen=True)
class CoarseSample:
    """The coarse targets of one run of subset simulation, whose weights add up to 1."""

    weights: Array  # (n,)
    targets: Array  # (n, J)


@dataclass
class DrawnRound:
    """One round of the calls that measure the error, and the calibration that drew them."""

    calibration: Calibration
    calls: int = 0  # how many have been made


@dataclass
class PendingCalls:
    """Fine calls that have been chosen, and not yet made."""

    purpose: str
    points: Array  # (n, d)
    coarse: Array  # (n, J)


@dataclass(kw_only=True)
class FreeModelState:
    """The fine calls, the coarse model's samples, and the calls that come next."""

    training: TrainingSet  # every fine call, in the form that a surrogate takes
    coarse: Array  # (n, J): the coarse targets at those calls
    purposes: list[str] = field(default_factory=list)  # of those calls
    pending: PendingCalls | None = None
    rounds: int = 0  # It names each round's random streams.
    scales: list[IndexScale] = field(default_factory=list)  # one for each column of the `Score`
    pilots: list[CoarseSample] = field(default_factory=list)  # the run that climbed each target
    samples: list[CoarseSample] = field(default_factory=list)  # the runs that climbed the event
    draws: list[DrawnRound] = field(default_factory=list)
    # The coarse model's own probability, and its relative error.
    coarse_estimate: tuple[float, float] | None = None
    # The coarse model's design points, along whose rays fine calls are made.
    rays: list[DesignPoint] | None = None  # None until they are sought for the present sample
    lost: str = ""  # why the coarse model cannot serve, as the end of a sentence

    def rows(self, *purposes: str) -> Array:
        """Return the rows of the fine calls that had any of these purposes."""
        return np.flatnonzero([each in purposes for each in self.purposes])
