"""One thing that the surrogate learns, its process, and how well that foretold each call."""

from dataclasses import dataclass, field, replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.gp.fit import fit
from bss_hpc.gp.posterior import Posterior
from bss_hpc.gp.spec import GpSpec
from bss_hpc.learning.rounding import rounding_edge, sink_ties, with_rounding_noise

SEARCH_GROWTH = 1.25  # the process's structure is chosen again when the design has grown this much
MEMORY = 8  # calls, or a tenth of the design, over which a prediction's error is forgotten
LARGEST_SCORE = 5.0  # or one surprise would widen the deviation everywhere, for long
# A process fitted to few points is too sure of itself, so it starts out with these scores.
FIRST_SCORES = (2.5, 2.5)
LEAST_INFLATION = 1.2  # the hyperparameters' own uncertainty is not in the deviation


@dataclass(kw_only=True)
class Response:
    """A number, or the elements of a list that can govern one `max` or `min`.

    `key` and `owner` are keys of the event's graph: of what is learnt, and of that `max` or `min`.
    """

    key: str
    owner: str | None = None
    basis: Array | None = None  # (d, k), of the directions that it can depend on; None for all
    elements: Array | None = None  # counted from 0; they share the process's kernel and warp
    spec: GpSpec | None = None
    searched_at: int = 0
    scores: list[float] = field(default_factory=list)  # prediction errors, in deviations

    @property
    def is_flat(self) -> bool:
        """Whether every call so far has given the same."""
        assert self.spec is not None
        return not np.ptp(self.spec.outputs, axis=0).any()

    def project(self, points: Array) -> Array:
        """Points (n, d), in the coordinates of its process."""
        return points if self.basis is None else points @ self.basis

    def score(self, points: Array, values: Array) -> None:
        """Notes how well it foretold values (n,) or (n, k) at points in its own coordinates."""
        assert self.spec is not None
        mean, std = Posterior(replace(self.spec, inflation=1.0)).predict(points)
        errors, std = (
            each.reshape(len(points), -1) for each in (self.spec.warp.forward(values) - mean, std)
        )
        scores = np.linalg.norm(errors, axis=1) / np.linalg.norm(std, axis=1)
        self.scores += np.minimum(scores, LARGEST_SCORE).tolist()

    def refit(self, points: Array, values: Array, threshold: float | None) -> None:
        """With a `threshold`, the event is that this number is above it."""
        anchor = float(np.median(values))
        if threshold is not None:
            anchor = rounding_edge(values, threshold)
            values = sink_ties(values, anchor)
        previous = None if self.spec is None or self.is_flat else self.spec
        search = previous is None or len(values) >= SEARCH_GROWTH * self.searched_at
        if search:
            self.searched_at = len(values)
        spec = fit(points, values, anchor, previous, search=search)
        self.spec = replace(with_rounding_noise(spec), inflation=self._inflation(len(values)))

    def _inflation(self, calls: int) -> float:
        """The root mean square of the latest scores."""
        scores = np.array([*FIRST_SCORES, *self.scores])
        weights = np.exp(-np.arange(len(scores))[::-1] / max(MEMORY, calls / 10))
        return max(float(np.sqrt(np.average(scores**2, weights=weights))), LEAST_INFLATION)
