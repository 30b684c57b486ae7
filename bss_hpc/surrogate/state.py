"""What a surrogate method keeps between two rounds of calls."""

from dataclasses import dataclass, field

from bss_hpc.arrays import Array
from bss_hpc.contract import Progress
from bss_hpc.methods.failures import FailedRegion
from bss_hpc.sampling.mixture import Mixture
from bss_hpc.surrogate.answer import Answer
from bss_hpc.surrogate.correction import Correction
from bss_hpc.surrogate.evidence import Evidence


@dataclass
class Pursuit:
    """The work on the threshold in hand."""

    mixture: Mixture | None = None
    mixture_age: int = 0  # in rounds
    settled_at: int | None = None  # the design's size since when the error has been small enough
    recent: list[float] = field(default_factory=list)  # the latest rounds' probabilities
    lost_rounds: int = 0
    correction: Correction | None = None
    no_correction_before: int = 0  # calls


@dataclass(kw_only=True)
class State:
    evidence: Evidence
    pending: Array  # the next round's points, saved before they are sent
    progress: Progress  # its stage says what the pending points are for
    near_event: bool = False  # whether they were chosen there, and so calibrate the process
    rounds: int = 0
    plateau_attempts: int = 0
    learnt: bool = False  # the method's own, published part is over
    pursuit: Pursuit = field(default_factory=Pursuit)
    answers: list[Answer] = field(default_factory=list)  # the rarest first
    failed_region: FailedRegion | None = None
    survey_calls: int = 0
    ended_with: tuple[float, int] | None = None  # the accuracy and the budget
    details: dict[str, float | int | str] = field(default_factory=dict)
    objection: str | None = None  # the method's own reason to stop, for the user
