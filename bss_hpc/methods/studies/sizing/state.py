"""What the search for the cheapest design keeps between two rounds."""

from dataclasses import dataclass, field

from bss_hpc.core.arrays import Array
from bss_hpc.core.sweep import CrossSection
from bss_hpc.learning.answer import Answer
from bss_hpc.learning.state import Goal
from bss_hpc.methods.studies.sizing.search import Knowledge


@dataclass
class SizingTrial:
    """The ordinary run for one limit, or for the event, at the design in hand."""

    goal: Goal  # It outlives its answer, so that checks which have passed need no new calls.
    answer: Answer | None = None
    figures: Answer | None = None  # the answer that is held against the target
    evaluations: int = 0  # the size of the training set when the answer was last found to hold

    @property
    def section(self) -> CrossSection:
        assert self.goal.section is not None
        return self.goal.section


@dataclass
class SizingState:
    """The best design so far, and its trials once the search has no more doubts."""

    knowledge: Knowledge = field(default_factory=Knowledge)
    best: Array | None = None  # a position
    hope: Array | None = None  # that of the best design that the surrogate's errors may allow
    rivals: list[Array] = field(default_factory=list)  # those of the other optima
    doubt: float = 0.0  # how much better `hope` is, as a share of the cost
    is_cut_short: bool = False  # The search left the rest of the budget to the trials.
    searched: int = 0  # calls
    section: CrossSection | None = None  # the design that is on trial
    is_hopeless: bool = False  # It is only the safest one, and is not expected to meet the targets.
    tried_at: int = 0  # the size of the training set when its trials began
    trials: list[SizingTrial] = field(default_factory=list)  # The event's comes last.
    in_hand: int | None = None  # the index of the trial whose goal is the learner's
    moves: int = 0  # how often the trials have moved the design
    is_over: bool = False
