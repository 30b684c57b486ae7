"""The Gaussian process given its evaluations: ordinary kriging of the warped output."""

from typing import NamedTuple

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.intervals import Z95
from bss_hpc.gp import kernels
from bss_hpc.gp.kriging import KrigingSystem
from bss_hpc.gp.spec import GpSpec

# Censored outputs cut off the tails of the true posterior, but its Gaussian approximation keeps
# them however many calls are made. So the deviation is halved where the mean lies this many
# deviations past a bound, and it vanishes soon after.
HALVING_DEPTH = 2.0
# A process of signs is given more room, because its tails hold much of the event itself.
HALVING_DEPTH_OF_SIGNS = 2.6
# Predictions are made in blocks of about this many covariances, which fit the processor's cache.
BLOCK_COVARIANCES = 40_000
LEAST_BLOCK_POINTS = 256  # Matrix products with fewer columns are inefficient.


class _Conditioned(NamedTuple):
    """The posterior at m points, with the intermediate results that their correlation needs."""

    mean: Array  # (m,) or (m, k)
    std: Array  # (m,) or (m, k)
    whitened: Array  # (n, m): the W of `KrigingSystem.whiten`
    mean_term: Array  # (m,): the u of `KrigingSystem.whiten`
    uncertainty: Array  # (m,): the uncalibrated variance, relative to that of the process
    widening: Array | float  # (m,): the factor by which calibration multiplies the deviation


class Posterior:
    """The predictions of a fitted Gaussian process.

    They are of the warped output, except in the two methods whose names end in `_outputs`. A result
    for m points is an array (m,), or (m, k) if the process models k elements of a list.

    With `calibrated`, the deviation is multiplied by the spec's inflation. It is also widened near
    the calls that leave-one-out predicts badly, because one variance cannot fit both a kink and the
    smooth rest. The mean of the process is estimated, unless `constant` gives it.
    """

    def __init__(
        self, spec: GpSpec, *, calibrated: bool = True, constant: float | None = None
    ) -> None:
        self.spec = spec
        self.calibrated = calibrated
        self.values = spec.sites.values if spec.sites else spec.warp.forward(spec.outputs)
        kernel, count = spec.kernel, len(spec.points)
        self._calls = kernels.place(kernel, spec.points)
        noises = kernels.noises(kernel, spec.points) + spec.remote_noises
        noises += spec.sites.noises if spec.sites else 0
        self._system = KrigingSystem(
            kernels.placed_covariance(kernel, self._calls, self._calls),
            noises,
            mean_is_zero=constant is not None,
        )
        # The values are centred first, or a large offset would cost the solution its digits.
        centre = self.values.mean(axis=0) if constant is None else constant
        centred = self.values - centre
        self.constant = centre + self._system.mean(centred)
        self._weights = self._system.weights(centred)
        misfit = np.sum((self._system.factor.T @ self._weights) ** 2, axis=0)
        self.variance = (
            spec.sites.variance if spec.sites else np.maximum(misfit / (count - 1), 1e-200)
        )

        variances = self._system.left_out_variances
        self._left_out_std = np.sqrt(np.multiply.outer(variances, self.variance))
        self.left_out_errors = self._system.left_out_errors(self._weights)
        self.left_out_scores = self.left_out_errors / self._left_out_std
        squares = np.sum(self.left_out_errors.reshape(count, -1) ** 2, axis=1)
        squared_scores = squares / variances / np.sum(self.variance)
        self._squared_scores_and_ones = np.array([squared_scores, np.ones(count)])

    def place(self, points: Array) -> Array:
        """Return the points (m, d) in the coordinates of `spec.points`."""
        return points

    def mean(self, points: Array) -> Array:
        """Return the posterior mean at the points (m, d)."""
        kernel, means = self.spec.kernel, []
        for block in self._blocks(self.place(points)):
            cross = kernels.placed_covariance(kernel, self._calls, kernels.place(kernel, block))
            means.append(cross.T @ self._weights)
        return self.constant + np.concatenate(means)

    def gradient(self, points: Array) -> Array:
        """Return the gradient of `mean` at the points (m, d), as (m, d) or a list's (m, k, d)."""
        weights = self._weights.reshape(len(self.values), -1)
        size = max(BLOCK_COVARIANCES // weights.size, 1)
        placed = self.place(points)
        blocks = [
            kernels.gradient(self.spec.kernel, placed[start : start + size], self._calls, weights)
            for start in range(0, len(points), size)
        ]
        slopes = np.concatenate(blocks)[..., : points.shape[1]]
        return slopes if self._weights.ndim > 1 else slopes[:, 0]

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Return the mean and the deviation at the points (m, d). The deviation holds scatter."""
        blocks = [self._condition(block)[:2] for block in self._blocks(points)]
        if len(blocks) == 1:
            return blocks[0]
        means, stds = zip(*blocks, strict=True)
        return np.concatenate(means), np.concatenate(stds)

    def correlation(self, points: Array, observed: bool = False) -> Array:
        """Return the posterior correlation (m, m) of separate calls at the points (m, d).

        Noise keeps the diagonal below 1. With `observed`, the correlation is that of the outputs
        which the calls would give, and these hold all the known noise.
        """
        spec, found = self.spec, self._condition(points)
        matrix = kernels.covariance(spec.kernel, points, points)
        matrix -= found.whitened.T @ found.whitened
        matrix += np.outer(found.mean_term, found.mean_term)
        noise = spec.known_noise if observed else spec.scatter
        std = np.sqrt(found.uncertainty + noise / found.widening**2)
        matrix /= np.outer(std, std)
        return np.clip(matrix, -1, 1, out=matrix)

    def draw_scatter(self, count: int, rng: np.random.Generator) -> Array:
        """Return the scatter of so many calls, as (count,) or a list's (count, k).

        A list's elements scatter together as far as their leave-one-out errors do.
        """
        if not self.spec.scatter:
            return np.zeros((count, *np.shape(self.variance)))
        scores = self.left_out_scores.reshape(len(self.values), -1)
        root = np.linalg.qr(scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300), mode="r")
        draws = rng.standard_normal((count, len(root))) @ root
        deviations = np.sqrt(self.spec.scatter * self.variance)
        return draws.reshape(count, *np.shape(self.variance)) * deviations

    def predict_outputs(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """Return the output's median, deviation, and lower and upper 95% bounds at the points."""
        median, lower, upper = self._unwarp(*self.predict(points))
        return median, (upper - lower) / (2 * Z95), lower, upper

    def validate_outputs(self) -> tuple[Array, Array, Array]:
        """Return the median and the 95% bounds of each evaluation, predicted from the others."""
        return self._unwarp(self.values - self.left_out_errors, self._left_out_std)

    def _unwarp(self, mean: Array, std: Array) -> tuple[Array, Array, Array]:
        inverse = self.spec.warp.inverse
        return inverse(mean), inverse(mean - Z95 * std), inverse(mean + Z95 * std)

    def _blocks(self, points: Array) -> list[Array]:
        size = max(BLOCK_COVARIANCES // len(self.values), LEAST_BLOCK_POINTS, 4 * points.shape[1])
        count = max(round(len(points) / size), 1)
        return [points] if count == 1 else np.array_split(points, count)

    def _condition(self, points: Array) -> _Conditioned:
        spec, kernel = self.spec, self.spec.kernel
        placed = kernels.place(kernel, points)
        squares = kernels.squared_distances(self._calls, placed)
        widening = spec.inflation * self._local_widening(squares) if self.calibrated else 1.0
        remote_noise = 0.0
        if spec.shows_remote_noise and spec.remoteness is not None:
            remote_noise = kernel.remote_noise * spec.remoteness[squares.argmin(axis=0)]
        cross = kernels.placed_covariance(kernel, self._calls, placed, squares)
        mean = self.constant + cross.T @ self._weights
        whitened, mean_term = self._system.whiten(cross)
        prior = kernels.placed_variance(kernel, placed)
        variance = prior - np.einsum("ij,ij->j", whitened, whitened) + mean_term**2
        unknown_noise = kernels.noises(kernel, points) - spec.known_noise
        uncertainty = np.maximum(variance, 0) + unknown_noise + kernels.JITTER * prior
        relative_std = np.sqrt(uncertainty * widening**2 + spec.scatter + remote_noise)
        std = np.multiply.outer(relative_std, np.sqrt(self.variance))
        if spec.sites:
            halving = HALVING_DEPTH_OF_SIGNS if spec.tells_only_signs else HALVING_DEPTH
            std = std / (1 + (self._depth_past_bounds(mean) / std / halving) ** 6)
        return _Conditioned(mean, std, whitened, mean_term, uncertainty, widening)

    def _depth_past_bounds(self, mean: Array) -> Array:
        """Return how far the mean lies past the bounds that the censored outputs set."""
        warp = self.spec.warp
        if self.spec.tells_only_signs:
            return np.abs(mean)
        floor, ceiling = warp.forward(np.array([warp.floor, warp.ceiling]))
        return np.abs(mean - np.clip(mean, floor, ceiling))

    def _local_widening(self, squares: Array) -> Array | float:
        """Return the root mean square of the leave-one-out scores near each point, or at least 1.

        `squares` (n, m) are the squared distances from the calls. A call's weight is distance⁻⁴.
        """
        if self.spec.is_noisy:  # The scores of a noisy output are mostly chance.
            return 1.0
        nearness = squares * squares
        nearness += 1e-40
        weighted, total = self._squared_scores_and_ones @ np.reciprocal(nearness, out=nearness)
        return np.sqrt(np.maximum(weighted / total, 1))
