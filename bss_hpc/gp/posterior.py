"""The process given its evaluations: ordinary kriging of the warped output."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri

from bss_hpc.core.arrays import Array
from bss_hpc.core.intervals import Z95
from bss_hpc.gp import kernels
from bss_hpc.gp.spec import GpSpec

BLOCK = 40_000  # covariances worked on at once, which keeps them in the processor's cache


class Posterior:
    """Predictions are of the warped output, but for the two methods named `..._outputs`.

    With `calibrated`, the deviation is widened by the spec's inflation, and near the points that
    leave-one-out predicts badly: one variance cannot fit both a kink and the smooth rest.
    """

    def __init__(self, spec: GpSpec, *, calibrated: bool = True) -> None:
        self.spec = spec
        self.calibrated = calibrated
        self.values = spec.warp.forward(spec.outputs)
        kernel, count = spec.kernel, len(spec.points)
        matrix = kernels.covariance(kernel, spec.points, spec.points)
        self._factor = kernels.factorise(matrix, kernel.noise)
        self._ones = self._whiten(np.ones(count))
        self._total = float(self._ones @ self._ones)
        centre = self.values.mean(axis=0)
        whitened = self._whiten(self.values - centre)
        offset = self._ones @ whitened / self._total
        residual = whitened - np.multiply.outer(self._ones, offset)
        self.constant = centre + offset
        self.variance = np.maximum(np.sum(residual**2, axis=0) / (count - 1), 1e-200)
        self._weights = solve_triangular(self._factor, residual, lower=True, trans="T")

        # Leave-one-out in closed form (Dubrule 1983).
        inverse = dtrtri(self._factor, lower=True)[0]
        precision = np.sum(inverse**2, axis=0) - (self._ones @ inverse) ** 2 / self._total
        self._left_out_std = np.sqrt(np.multiply.outer(1 / precision, self.variance))
        self.left_out_errors = (self._weights.T / precision).T
        self.left_out_scores = self.left_out_errors / self._left_out_std
        squares = self.left_out_errors.reshape(count, -1) ** 2
        self._squared_scores = squares.sum(axis=1) * precision / np.sum(self.variance)

    def mean(self, points: Array) -> Array:
        cross = kernels.covariance(self.spec.kernel, points, self.spec.points)
        return self.constant + cross @ self._weights

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and deviation, noise included, at points (m, d): (m,), or (m, k) for a list."""
        size = max(BLOCK // len(self.values), 256)
        blocks = [self._condition(points[i : i + size])[:2] for i in range(0, len(points), size)]
        means, stds = zip(*blocks, strict=True)
        return np.concatenate(means), np.concatenate(stds)

    def correlation(self, points: Array) -> Array:
        """The posterior correlation (m, m) of distinct calls: noise keeps the diagonal under 1."""
        _, _, whitened, unexplained, variance = self._condition(points)
        matrix = kernels.covariance(self.spec.kernel, points, points) - whitened.T @ whitened
        matrix += np.outer(unexplained, unexplained / self._total)
        return np.clip(matrix / np.sqrt(np.outer(variance, variance)), -1, 1)

    def predict_outputs(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """The output's median, deviation and 95% bounds."""
        median, lower, upper = self._unwarp(*self.predict(points))
        return median, (upper - lower) / (2 * Z95), lower, upper

    def validate_outputs(self) -> tuple[Array, Array, Array]:
        """The median and 95% bounds of each evaluation, predicted from all the others."""
        return self._unwarp(self.values - self.left_out_errors, self._left_out_std)

    def _unwarp(self, mean: Array, std: Array) -> tuple[Array, Array, Array]:
        inverse = self.spec.warp.inverse
        return inverse(mean), inverse(mean - Z95 * std), inverse(mean + Z95 * std)

    def _whiten(self, columns: Array) -> Array:
        return solve_triangular(self._factor, columns, lower=True, check_finite=False)

    def _condition(self, points: Array) -> tuple[Array, Array, Array, Array, Array]:
        kernel, design = self.spec.kernel, self.spec.points
        distance = kernels.distances(kernel, points, design)
        cross = kernels.matern(kernel.smoothness, distance)
        cross += kernels.trend(kernel, kernels.products(points, design))
        whitened = self._whiten(cross.T)
        unexplained = 1 - self._ones @ whitened
        prior = kernels.variance(kernel, points)
        variance = prior - np.einsum("ij,ij->j", whitened, whitened) + unexplained**2 / self._total
        variance = np.maximum(variance, 0) + kernel.noise + kernels.JITTER * prior
        std = np.sqrt(variance)
        if self.calibrated:
            std *= self.spec.inflation * self._local_widening(distance)
        std = np.multiply.outer(std, np.sqrt(self.variance))
        return self.constant + cross @ self._weights, std, whitened, unexplained, variance

    def _local_widening(self, distance: Array) -> Array:
        """The root mean square of the nearby leave-one-out scores, where it is above 1."""
        nearness = 1 / (distance * distance + 1e-20)
        nearness *= nearness
        return np.sqrt(np.maximum(nearness @ self._squared_scores / nearness.sum(axis=1), 1))
