"""Every evaluation so far, the process fitted to them, and how well it foretold each one."""

from dataclasses import dataclass, field, replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Problem
from bss_hpc.gp.fit import fit
from bss_hpc.gp.posterior import Posterior
from bss_hpc.gp.spec import GpSpec
from bss_hpc.learning.classifier import SURE, Classifier
from bss_hpc.learning.rounding import rounding_edge, sink_ties, with_rounding_noise
from bss_hpc.learning.surrogate import Surrogate

SEARCH_GROWTH = 1.25  # the process's structure is chosen again when the design has grown this much
MEMORY = 8  # calls, or a tenth of the design, over which a prediction's error is forgotten
LARGEST_SCORE = 5.0  # or one surprise would widen the deviation everywhere, for long
# A process fitted to few points is too sure of itself, so it starts out with these scores.
FIRST_SCORES = (2.5, 2.5)
LEAST_INFLATION = 1.2  # the hyperparameters' own uncertainty is not in the deviation
SCATTERED_AFTER = 4  # failures at points that were taken to be safe
TWINS = 2  # calls just beyond the first failed one; both seldom fail by chance
LARGEST_OUTPUT = 1e150  # its square is still a number


@dataclass
class Design:
    """The design of experiments, in standard normal space."""

    points: Array  # (n, d)
    outputs: Array  # (n,), NaN where a call failed
    spec: GpSpec | None = None
    searched_at: int = 0
    scores: list[float] = field(default_factory=list)  # prediction errors, in deviations
    stray_errors: int = 0
    twins_at: int | None = None  # the row of the first twin

    @property
    def failed(self) -> Array:
        return np.isnan(self.outputs)

    @property
    def values(self) -> Array:
        """The outputs of the calls that succeeded."""
        return self.outputs[~self.failed]

    @property
    def informative(self) -> bool:
        """Whether a process can be fitted."""
        return len(self.values) >= 3 and bool(self.values.min() < self.values.max())

    @property
    def scattered(self) -> bool:
        """Whether calls fail here and there, and not in a region that can be mapped."""
        twins = self.failed[self.twins_at :][:TWINS] if self.twins_at else self.failed[:0]
        return self.stray_errors >= SCATTERED_AFTER or not twins.all()

    @property
    def lacks_twins(self) -> bool:
        """Whether a call has failed, and nothing has yet told a region from scattered failures."""
        return self.twins_at is None and bool(self.failed.any())

    @property
    def inflation(self) -> float:
        """The root mean square of the latest scores."""
        scores = np.array([*FIRST_SCORES, *self.scores])
        memory = max(MEMORY, len(self.outputs) / 10)
        weights = np.exp(-np.arange(len(scores))[::-1] / memory)
        return max(float(np.sqrt(np.average(scores**2, weights=weights))), LEAST_INFLATION)

    @property
    def mostly_flat(self) -> bool:
        """Whether most outputs are one value, which leaves no levels to climb."""
        return bool(np.unique(self.values, return_counts=True)[1].max() > len(self.values) / 2)

    def reaches(self, threshold: float, problem: Problem) -> bool:
        """Whether a call has been in the event."""
        mapped = self.failed.any() and not self.scattered
        return bool((mapped and problem.on_failure == "event") or self.values.max() > threshold)

    def twins(self, rng: np.random.Generator) -> Array:
        """Points just beyond the first failed call, which fail too if it lies in a region."""
        self.twins_at = len(self.outputs)
        first = self.points[self.failed][0]
        return 1.01 * first + 0.005 * rng.standard_normal((TWINS, len(first)))

    def classifier(self) -> Classifier | None:
        mapped = self.failed.any() and not self.scattered
        return Classifier(self.points, self.failed) if mapped else None

    def add(self, points: Array, outputs: Array, *, near_event: bool) -> None:
        """Points (n, d) and outputs (n,). Those chosen `near_event` calibrate the process there."""
        outputs = np.clip(outputs, -LARGEST_OUTPUT, LARGEST_OUTPUT)
        failed = np.isnan(outputs)
        if near_event and failed.any() and (classifier := self.classifier()):
            self.stray_errors += int(np.sum(classifier.margins(points[failed]) <= -SURE))
        if near_event and self.spec is not None:
            mean, std = Posterior(replace(self.spec, inflation=1.0)).predict(points)
            errors = np.abs(self.spec.warp.forward(outputs) - mean) / std
            self.scores += np.minimum(errors[~failed], LARGEST_SCORE).tolist()
        self.points = np.vstack([self.points, points])
        self.outputs = np.concatenate([self.outputs, outputs])

    def refit(self, threshold: float) -> None:
        """Fits the process to any new calls, with its warp anchored at the threshold."""
        values, points = self.values, self.points[~self.failed]
        if self.spec is not None and len(self.spec.outputs) == len(values):
            return
        anchor = rounding_edge(values, threshold)
        search = len(values) >= SEARCH_GROWTH * self.searched_at
        if search:
            self.searched_at = len(values)
        spec = fit(points, sink_ties(values, anchor), anchor, self.spec, search=search)
        self.spec = replace(with_rounding_noise(spec), inflation=self.inflation)

    def surrogate(self, problem: Problem, threshold: float) -> Surrogate:
        """The surrogate as it was last fitted, for the event "output above threshold"."""
        assert self.spec is not None
        warp = self.spec.warp.anchored(rounding_edge(self.values, threshold))
        return Surrogate(
            posterior=Posterior(replace(self.spec, warp=warp)),
            tail=problem.probability,
            classifier=self.classifier(),
            error_is_event=problem.on_failure == "event",
        )
