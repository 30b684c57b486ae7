"""The output as a median and a scatter, w(y) = μ(x) + σ(x) r, with the posterior of all three.

This is a regression of location, scale and shape (Rigby and Stasinopoulos 2005). The warp w is a
shifted logarithm or a straight line, μ and ln σ are sums of `terms`, and r has a `ScatterLaw`. The
fit is by Fisher scoring, each block's prior variance follows the evidence (Tipping 2001), and the
posterior is Laplace's approximation. Outliers are left out of the fit by their probability, as in
the EM algorithm, and each possible model draws its own kind of them, or none.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, solve_triangular

from bss_hpc.core.arrays import Array
from bss_hpc.core.problem import Problem
from bss_hpc.gp.spec import Warp
from bss_hpc.surrogate.scatter.law import KNOTS, ScatterLaw, SplineLaw, prior_precision
from bss_hpc.surrogate.scatter.outliers import OutlierPosterior
from bss_hpc.surrogate.scatter.terms import ScatterTerms

# The usual size of each block's weights, before any call. Those of the median are in units of the
# residuals of a first fit, which the linear terms may exceed by far.
MEDIAN_PRIORS = {"constant": 1e4, "linear": 1.0, "quadratic": 0.05, "local": 0.5, "states": 0.5}
SIZE_PRIORS = {"constant": 10.0, "linear": 0.05, "local": 0.2, "states": 0.1}
PRIOR_WEIGHTS = 1.0  # Such a size counts as this many weights, so that no block is ever ruled out.
# The warp's logarithm may begin so many ranges of the outputs below or above them.
WARP_OFFSETS = np.geomspace(0.003, 3, 10)
LEAST_SIZE = 1e-3  # in the units of the median's weights; an output with no scatter gets this much
MOST_STEPS, SETTLED = 60, 0.02  # A fit ends once a step is this short, in posterior deviations.
MOST_HALVINGS = 12  # of a step that does not raise the posterior density
POSTERIOR_DRAWS = 200  # They give the deviation of an estimate to 5% of itself.


@dataclass(frozen=True)
class ScatterModel:
    """The fitted model. Each row of `weights` is one possible model, and the first is the best."""

    terms: ScatterTerms
    warp: Warp
    unit: float  # the warped outputs are divided by this
    weights: Array  # (1 + draws, size): those of the median, the size and the law
    laws: list[ScatterLaw]  # the law of each possible model, with its outliers
    has_outliers: bool  # whether the best model has any

    def level(self, outputs: Array | float) -> Array:
        """Return outputs in the model's own units."""
        return self.warp.forward(outputs) / self.unit

    def output(self, levels: Array | float) -> Array:
        """Return the outputs that these levels stand for."""
        return self.warp.inverse(np.multiply(levels, self.unit))

    def moments(self, points: Array, count: int = 1) -> tuple[Array, Array]:
        """Return the medians and the sizes (count, n) at the points, in the first few models."""
        medians, sizes = _matrices(self.terms.blocks(points))
        first, second, _ = _parts(self.weights[:count].T, medians)
        return (medians @ first).T, _sizes(sizes @ second).T

    def margins(self, points: Array, threshold: float, count: int = 1) -> Array:
        """Return the z (count, n) for which the output exceeds the threshold with chance Φ(z)."""
        medians, sizes = self.moments(points, count)
        needed = (self.level(threshold) - medians) / sizes
        return -np.array([law.scores(own) for law, own in zip(self.laws, needed, strict=False)])


def fit_scatter(
    problem: Problem, points: Array, outputs: Array, rng: np.random.Generator
) -> ScatterModel:
    """Return the model of outputs (n,) at points (n, d). The outputs must not all be equal."""
    terms = ScatterTerms.of(problem, points)
    blocks = terms.blocks(points)
    warp, unit = _best_warp(blocks, outputs, problem.thresholds)
    regression = _Regression(blocks, warp.forward(outputs) / unit)
    best, precision, outliers = regression.solve()
    # The draws come in opposite pairs, so that their median is the best model.
    normals = rng.standard_normal((len(best), POSTERIOR_DRAWS // 2))
    shifts = solve_triangular(np.linalg.cholesky(precision).T, normals).T
    weights = np.vstack([best, best + shifts, best - shifts])
    kinds = [outliers.best, *outliers.draw(POSTERIOR_DRAWS, rng)]
    smooth = map(SplineLaw, weights[:, -len(KNOTS) :])
    laws = [law.mixed_with(kind) for law, kind in zip(smooth, kinds, strict=True)]
    return ScatterModel(terms, warp, unit, weights, laws, outliers.best is not None)


def _best_warp(
    blocks: dict[str, Array], outputs: Array, thresholds: tuple[float, ...]
) -> tuple[Warp, float]:
    """Return the warp under which a fit of the median is likeliest, and its residuals' size.

    The fit has the local terms too, so that the warp evens out the scatter and not the trend.
    """
    low, high = min([outputs.min(), *thresholds]), max([outputs.max(), *thresholds])
    span, trend = high - low, np.hstack([blocks[name] for name in MEDIAN_PRIORS])
    # The ridge keeps the fit from passing through the calls, if they are few for so many terms.
    ridge = (trend.shape[1] / len(trend)) ** 2 * np.diag(np.diag(trend.T @ trend)) / 10
    solver = np.linalg.solve(trend.T @ trend + ridge + 1e-9 * np.eye(len(ridge)), trend.T)
    warps = [Warp(anchor=low, scale=1e4 * span)]
    for offset in WARP_OFFSETS * span:  # So small a scale makes asinh a logarithm.
        warps += [Warp(anchor=at, scale=offset / 100) for at in (low - offset, high + offset)]

    def fitted(warp: Warp) -> tuple[float, Warp, float]:
        values = warp.forward(outputs)
        values -= values.mean()
        size = max(float(np.std(values - trend @ (solver @ values))), 1e-4 * float(values.std()))
        slopes = 1 / (warp.scale * np.hypot(1, warp.argument(outputs)))
        return float(np.mean(np.log(size / slopes))), warp, size

    return min(map(fitted, warps), key=lambda found: found[0])[1:]


def _matrices(blocks: dict[str, Array]) -> tuple[Array, Array]:
    """Return the terms of the median, and those of the logarithm of the size."""
    first, second = (np.hstack([blocks[n] for n in own]) for own in (MEDIAN_PRIORS, SIZE_PRIORS))
    return first, second


def _parts(weights: Array, medians: Array) -> list[Array]:
    """Return the weights of the median, of the size and of the law."""
    return np.split(weights, [medians.shape[1], len(weights) - len(KNOTS)])


def _sizes(logarithms: Array) -> Array:
    return np.exp(np.clip(logarithms, np.log(LEAST_SIZE), -2 * np.log(LEAST_SIZE)))


class _Regression:
    """The search for the most probable weights, given the terms and the calls' values (n,)."""

    def __init__(self, blocks: dict[str, Array], values: Array) -> None:
        self.medians, self.sizes = _matrices(blocks)
        self.centre = float(np.median(values))
        self.values = values - self.centre
        named = [*MEDIAN_PRIORS.items(), *SIZE_PRIORS.items()]
        self.usual = np.array([size for _, size in named]) ** 2
        self.owners = np.repeat(np.arange(len(named)), [blocks[n].shape[1] for n, _ in named])
        self.is_learnt = np.array([name != "constant" for name, _ in named])
        # The median's blocks start wide. Otherwise a steep trend could pass for a large scatter.
        self.variances = self.usual.copy()
        self.variances[1 : len(MEDIAN_PRIORS)] *= max(float(self.values.var()), 1.0)
        self.of_law = prior_precision()

    def solve(self) -> tuple[Array, Array, OutlierPosterior]:
        """Return the most probable weights, their precision matrix, and the outliers' posterior."""
        count, prior = self.medians.shape[1], self._prior()
        weights = np.zeros(len(prior))
        weights[:count] = np.linalg.solve(
            self.medians.T @ self.medians + prior[:count, :count], self.medians.T @ self.values
        )
        for _ in range(MOST_STEPS):
            prior = self._prior()
            residuals, sizes, law = self._at(weights)
            outliers = law.outliers(residuals)
            gradient, precision, leverages = self._scoring(
                residuals, sizes, law, outliers.ordinary, prior
            )
            gradient -= prior @ weights
            covariance = cho_solve(cho_factor(precision), np.eye(len(precision)))
            step = covariance @ gradient
            objective = partial(self._log_posterior, prior, outliers.ordinary, leverages)
            before, length = objective(weights), 1.0
            for _ in range(MOST_HALVINGS):
                if objective(weights + length * step) >= before:
                    weights = weights + length * step
                    break
                length /= 2
            change = self._learn_variances(weights, np.diag(covariance))
            if max(length * np.sqrt(abs(step @ gradient)), change) < SETTLED:
                break
        weights[0] += self.centre
        return weights, precision, outliers

    def _prior(self) -> Array:
        return block_diag(np.diag(1 / self.variances[self.owners]), self.of_law)

    def _at(self, weights: Array) -> tuple[Array, Array, SplineLaw]:
        """Return the calls' standardised residuals and sizes, and the law, for these weights."""
        first, second, third = _parts(weights, self.medians)
        sizes = _sizes(self.sizes @ second)
        return (self.values - self.medians @ first) / sizes, sizes, SplineLaw(third)

    def _log_posterior(
        self, prior: Array, ordinary: Array, leverages: Array, weights: Array
    ) -> float:
        with np.errstate(all="ignore"):
            residuals, sizes, law = self._at(weights)
            likelihood = ordinary @ law.log_density(residuals)
            likelihood -= (ordinary - leverages) @ np.log(sizes)
        return float(likelihood - weights @ prior @ weights / 2)

    def _scoring(
        self, residuals: Array, sizes: Array, law: SplineLaw, ordinary: Array, prior: Array
    ) -> tuple[Array, Array, Array]:
        """Return the log likelihood's gradient, the posterior's precision, and the leverages.

        Each call counts by its probability of being `ordinary`, which means that it is no outlier.
        The median follows a call by its leverage, which hides that much of the scatter. The
        likelihood is restricted, as in REML, so that the size is not underrated for it.
        """
        roots, information = np.sqrt(ordinary), law.information
        slopes = law.gradients(residuals) * roots[:, None]
        first, second = self.medians * (roots / sizes)[:, None], self.sizes * roots[:, None]
        with_law = [
            np.outer(roots @ each, information[k, 2:]) for k, each in enumerate([first, second])
        ]
        mixed = information[0, 1] * first.T @ second
        precision = prior + np.block(
            [
                [information[0, 0] * first.T @ first, mixed, with_law[0]],
                [mixed.T, information[1, 1] * second.T @ second, with_law[1]],
                [with_law[0].T, with_law[1].T, ordinary.sum() * information[2:, 2:]],
            ]
        )
        precision += 1e-12 * np.diag(np.diag(precision))
        factor = np.linalg.cholesky(precision[: first.shape[1], : first.shape[1]])
        leverages = information[0, 0] * np.sum(
            solve_triangular(factor, first.T, lower=True) ** 2, 0
        )
        parts = (
            slopes[:, 0] @ first,
            slopes[:, 1] @ second + leverages @ self.sizes,
            roots @ slopes[:, 2:],
        )
        return np.concatenate(parts), precision, leverages

    def _learn_variances(self, weights: Array, posterior_variances: Array) -> float:
        """Move each block's prior variance towards the evidence's. Return the largest change."""
        count, old = len(self.owners), self.variances
        determined = 1 - posterior_variances[:count] / old[self.owners]
        squares, freedom = (
            np.bincount(self.owners, each, len(old)) for each in (weights[:count] ** 2, determined)
        )
        new = (squares + PRIOR_WEIGHTS * self.usual) / (np.maximum(freedom, 0) + PRIOR_WEIGHTS)
        self.variances = np.where(self.is_learnt, new, old)
        return float(np.abs(np.log(self.variances / old)).max())
