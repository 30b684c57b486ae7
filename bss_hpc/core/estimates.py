"""The data classes in which estimators report their results, in standard normal space."""

from dataclasses import dataclass
from typing import Literal

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Outputs
from bss_hpc.core.sweep import CrossSection

Status = Literal["converged", "budget", "unreliable"]
Details = dict[str, float | int | str]  # figures that are specific to one method


@dataclass(frozen=True)
class Progress:
    """Where a run stands after a step."""

    stage: str
    estimate: float | None = None  # of the quantity asked for, or None while there is none
    cov: float | None = None
    level: float | None = None  # the output level reached so far
    level_probability: float | None = None  # the probability of exceeding `level`


@dataclass(frozen=True)
class Tail:
    """The probabilities of exceeding k levels, with 95% intervals. Each array is (k,)."""

    levels: Array
    estimates: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Sample:
    """Weighted points: `points` is (n, d), `weights` and `outputs` are (n,)."""

    points: Array
    weights: Array
    outputs: Array


@dataclass(frozen=True, kw_only=True)
class SweepFigures:
    """What a run found over the range of a [design]. Design values are in the user's units."""

    section: CrossSection  # the design value that the rest of the outcome describes
    value: float  # the design value at `section`
    interval: tuple[float, float] | None  # the 95% interval of `value`, if it meets a target
    roots: tuple[float, ...]  # all design values that meet the target, ascending
    curve: Tail  # the probability at k design values, which are held in `levels`
    # (k,): whether each point of the curve reached the accuracy and passed the checks.
    is_accurate: Array
    is_probed: Array  # (k,): whether probes were made at each point of the curve


@dataclass(frozen=True)
class Restraint:
    """A target, a rule or a bound that holds the optimum where it is."""

    kind: str  # "target", "constraint" or "bound"
    name: str  # of the limit or the variable, the rule's text, or "event"
    # The cost's derivative by the target's natural logarithm, by the bound, or by an allowance for
    # breaking the rule. It is None if the design has only catalogues.
    derivative: float | None
    value: float | None = None  # of the target or the bound


@dataclass(frozen=True, kw_only=True)
class SizingFigures:
    """The design that a search has found. The rest of the outcome is for that design."""

    section: CrossSection
    values: dict[str, float]
    cost: float
    is_feasible: bool  # If not, this is the safest design that was found.
    targets: Tail  # each target's checked probability; the levels are the targets
    active: tuple[Restraint, ...]
    # The other designs are the surrogate's, and have passed no check. Each has its cost.
    safer: tuple[dict[str, float], float] | None  # the cheapest with tenfold smaller targets
    rivals: tuple[tuple[dict[str, float], float], ...]  # other optima of nearly the same cost
    # For two variables, (targets, n, n): each target's excess on a grid of positions. It is above 0
    # where the target is missed.
    region: Array | None


@dataclass(frozen=True, kw_only=True)
class LifeFigures:
    """What a run found under [time] or [given]. Each `Tail` has the T times as its levels."""

    cumulative: Tail  # the probability of failure by each time, given the evidence
    hazard: Tail  # that of failure at each time, given also that there was none before
    is_accurate: Array  # (T,): whether each time reached the accuracy and passed the checks
    prior: Tail  # the cumulative probability without the evidence
    evidence: tuple[float, ...]  # its own probability or density, and the ends of its interval
    posterior: Sample  # the histories' points given the evidence; its outputs are not used


@dataclass(frozen=True, kw_only=True)
class CoarseFigures:
    """What a run found of its coarse model."""

    cost: float  # of a coarse call, in fine calls
    estimate: float | None  # what the coarse model alone gives, if that is known
    calls_alone: int | None  # the calls that a run on the coarse model took, if one was made
    made_probes: bool  # whether coarse calls stood in for the probes for hidden modes
    fine: Array  # (J, n): the targets at the fine calls
    coarse: Array  # (J, n): those of the coarse model there, or of its surrogate


@dataclass(frozen=True)
class LimitFigures:
    """What a run found for each of J limits, at the n points of its sample of the event."""

    own: Tail  # each limit's own probability, (J,); its levels are 0
    failing: Array  # (J, n): whether, or with what probability, the limit fails at the point
    elements: Array  # (J, n): the list element that governs, counted from 1; 0 if unknown


@dataclass(frozen=True)
class DesignPoint:
    """The most likely point of one failure mode, and the result of a call made there.

    The last five fields are None if no call was made.
    """

    start: Array  # (d,): the `point` of the mode, which identifies the mode later
    point: Array  # (d,)
    share: float  # the mode's share of the probability
    outputs: Outputs | None = None  # empty if the call failed
    targets: Array | None = None  # (J,)
    limit: int | None = None  # the index of the limit that governs at the point
    # How much farther out the call puts the failure boundary, in standard deviations.
    shift: float | None = None
    agrees: bool | None = None  # whether the call confirms the point; None if it cannot tell
