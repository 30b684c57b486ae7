"""What the learner keeps between two rounds of calls. It is all that a restart has."""

from dataclasses import dataclass, field
from typing import Any

from bss_hpc.core.estimates import Details, Progress
from bss_hpc.core.sweep import CrossSection
from bss_hpc.integration.correction import Correction
from bss_hpc.integration.measurement import Measurement
from bss_hpc.learning.answer import Answer
from bss_hpc.learning.proposals import Proposal, Proposals
from bss_hpc.sampling.mixture import Mixture
from bss_hpc.surrogate.origins import Purpose
from bss_hpc.surrogate.responses import Responses
from bss_hpc.surrogate.training_set import TrainingSet

# The fields of each check that has been reviewed, by the check's name.
Notes = dict[str, dict[str, Any]]


@dataclass(kw_only=True)
class Goal:
    """The work on one probability: that of one threshold, at one design value."""

    section: CrossSection | None = None  # the design value, under [design]
    notes: Notes = field(default_factory=dict)
    passed: list[str] = field(default_factory=list)  # what the latest review's checks have shown
    mixture: Mixture | None = None  # the law that the integrals are sampled from
    mixture_age: int = 0  # in rounds
    recent: list[float] = field(default_factory=list)  # the probabilities of the latest rounds
    plateau_streak: int = 0  # See `learning/refinement.py:plateau_streak`.
    correction: Correction | None = None  # The surrogate is frozen while this is in progress.
    measured: Measurement | None = None  # by the finished parts of a correction
    measured_threshold: float = 0.0  # that of the last of those parts
    no_correction_before: int = 0  # a size of the training set


@dataclass(kw_only=True)
class LearnerState:
    """What is known, what is in flight, and which answers have been reached."""

    training: TrainingSet
    responses: Responses = field(default_factory=lambda: Responses([]))
    proposals: Proposals = field(default_factory=Proposals)
    rounds: int = 0  # It names each round's random streams.
    purpose: str = Purpose.FIRST_DESIGN  # of the latest proposals
    progress: Progress = field(default_factory=lambda: Progress(Purpose.FIRST_DESIGN.value))

    search: Any  # the state of the method's search, or None once that has ended
    details: Details = field(default_factory=dict)  # the search's own figures
    study: Any = None  # the study's own state, if it has any
    sizing: Any = None  # the state of the search for the cheapest design
    handover: Any = None  # the `methods/handover.py:Handover`, once another method has taken over

    goal: Goal = field(default_factory=Goal)
    answers: list[Answer] = field(default_factory=list)  # The rarest threshold comes first.
    notes: Notes = field(default_factory=dict)  # of the checks that follow the answers
    relearned: dict[str, int] = field(default_factory=dict)  # how often each of those undid them
    ended_with: tuple[float, int] | None = None  # the accuracy and the budget of a finished run

    @property
    def pending(self) -> list[Proposal]:
        return self.proposals.pending

    def drop_answers(self) -> None:
        """Forget every answer, so that each is sought again. The calls are kept."""
        self.answers, self.goal, self.notes = [], Goal(), {}

    def reopen(self) -> None:
        """Forget every answer, and that any check has ever undone one."""
        self.drop_answers()
        self.relearned, self.ended_with = {}, None
