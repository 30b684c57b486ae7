"""An output that jumps: two smooth sheets, and a second process that says which one holds where.

The sheets are one process with a further coordinate, which is 0 on one and `APART` on the other.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve
from scipy.spatial.distance import pdist, squareform
from scipy.special import log_ndtr, ndtr, ndtri_exp

from bss_hpc.core.arrays import Array
from bss_hpc.gp import kernels
from bss_hpc.gp.censored import fit_signs
from bss_hpc.gp.fit import fit
from bss_hpc.gp.likelihood import restricted_loss
from bss_hpc.gp.posterior import Posterior
from bss_hpc.gp.spec import GpSpec, Kernel
from bss_hpc.gp.starts import plain_kernel

APART = 3.0  # as far as the calls lie from the origin, so that the trend treats it like an input
PRICE = 1.0  # log likelihood for each call; sorting a noise into two heaps earns 0.7 at most
CLEAR = 3.0  # log likelihood by which a call must prefer its sheet, to say where the jump lies
STIFF_TREND, STIFF_NOISE = 100.0, 1e-3  # of a process that cannot bend to a call on a wrong sheet
LEAST_PER_INPUT = 4  # calls; any few can be sorted onto two planes
LEAST_CALLS = 3  # on each sheet


class SheetPosterior(Posterior):
    """A mixture of the two sheets, as the normal law with the same chance to pass the anchor."""

    def __init__(self, spec: GpSpec, *, calibrated: bool = True) -> None:
        super().__init__(spec, calibrated=calibrated)
        assert spec.divide is not None
        self._divide = Posterior(spec.divide, calibrated=calibrated)
        self._level = float(spec.warp.forward(spec.warp.anchor))

    def place(self, points: Array) -> Array:
        return on_sheet(points, self._divide.mean(points) > 0)

    def predict(self, points: Array) -> tuple[Array, Array]:
        odds, gaps, stds = self._parts(points)
        above, below = (
            np.logaddexp(*(log_ndtr(odds) + log_ndtr(sign * gaps / stds))) for sign in (1, -1)
        )
        margin = np.where(above < below, 1, -1) * ndtri_exp(np.minimum(above, below))
        gap = np.sum(ndtr(odds) * gaps, axis=0)
        std = np.sqrt(np.sum(ndtr(odds) * (stds**2 + (gaps - gap) ** 2), axis=0))
        # Far from the anchor the mean is kept, and near it the deviation.
        std = np.where(np.abs(margin) > 1, np.abs(gap) / np.maximum(np.abs(margin), 1), std)
        std = np.maximum(std, stds.min(axis=0) * 1e-3)
        return self._level + margin * std, std

    def correlation(self, points: Array, observed: bool = False) -> Array:
        """The divide's and the sheets', each by its share in the doubt about the anchor."""
        odds, gaps, stds = self._parts(points)
        chances, passing = ndtr(odds), ndtr(gaps / stds)
        between = chances.prod(axis=0) * (passing[1] - passing[0]) ** 2
        within = np.sum(chances * passing * (1 - passing), axis=0)
        share = between / (between + within + 1e-300)
        sheet = np.argmax(log_ndtr(odds) + log_ndtr(-np.abs(gaps) / stds), axis=0)
        own = super().correlation(on_sheet(points, sheet), observed)
        by_divide = np.sqrt(np.outer(share, share)) * self._divide.correlation(points)
        return by_divide + np.sqrt(np.outer(1 - share, 1 - share)) * own

    def _parts(self, points: Array) -> tuple[Array, Array, Array]:
        """(2, m) each: z such that a sheet holds with the chance Φ(z), its gap and deviation."""
        odds = np.divide(*self._divide.predict(points))
        means, stds = zip(
            *(Posterior.predict(self, on_sheet(points, each)) for each in (0, 1)), strict=True
        )
        return np.array([-odds, odds]), np.array(means) - self._level, np.array(stds)


def posterior_of(spec: GpSpec, *, calibrated: bool = True) -> Posterior:
    return (SheetPosterior if spec.divide else Posterior)(spec, calibrated=calibrated)


def on_sheet(points: Array, sheet: Array | int) -> Array:
    return np.column_stack([points, np.broadcast_to(APART * sheet, len(points))])


def split(single: GpSpec) -> GpSpec | None:
    """Two sheets, if they are far likelier than `single`.

    The first guesses are the signs of a stiff process's errors, and planes between the two calls
    whose errors differ most steeply: across them, and across each input.
    """
    points, values = single.points, single.warp.forward(single.outputs)
    if len(points) < LEAST_PER_INPUT * (points.shape[1] + 2):
        return None
    stiff = replace(
        plain_kernel(points.shape[1] + 1),
        linear=STIFF_TREND,
        quadratic=STIFF_TREND,
        noise=STIFF_NOISE,
    )
    errors = values - Posterior(replace(single, points=on_sheet(points, 0), kernel=stiff)).mean(
        on_sheet(points, 0)
    )
    slopes = (errors[:, None] - errors) / (squareform(pdist(points)) + 1e-9)
    pair = points[[*np.unravel_index(np.argmax(slopes), slopes.shape)]]
    normals = np.vstack([np.eye(points.shape[1]), pair[0] - pair[1]])
    guesses = [errors > 0, *(normals @ (points - pair.mean(axis=0)).T > 0)]

    def loss(sheets: Array) -> float:
        return restricted_loss(stiff, single.warp, on_sheet(points, sheets), single.outputs)[0]

    best = sorted(guesses, key=loss)[:3]
    sheets = min((_sort(stiff, points, values, each)[0] for each in best), key=loss)
    found = fit(on_sheet(points, sheets), single.outputs, single.warp.anchor, None, search=True)
    two = _refit(found, points, single.outputs, single.warp.anchor, sheets, search=True)
    return two if two and is_worth(two, single) else None


def extend(
    previous: GpSpec, points: Array, outputs: Array, anchor: float, *, search: bool
) -> GpSpec | None:
    """With the calls that have come since. None if one of the sheets has lost its calls."""
    assert previous.divide is not None
    sheets = Posterior(previous.divide).mean(points) > 0
    sheets[: len(previous.points)] = previous.points[:, -1] > 0
    return _refit(previous, points, outputs, anchor, sheets, search=search)


def is_worth(two: GpSpec, single: GpSpec) -> bool:
    first, second = (
        restricted_loss(s.kernel, s.warp, s.points, s.outputs)[0] for s in (single, two)
    )
    return first - second > PRICE * len(single.points)


def _refit(
    previous: GpSpec, points: Array, outputs: Array, anchor: float, sheets: Array, *, search: bool
) -> GpSpec | None:
    sheets, preference = _sort(previous.kernel, points, previous.warp.forward(outputs), sheets)
    clear = preference > CLEAR
    if min(np.sum(clear & sheets), np.sum(clear & ~sheets)) < LEAST_CALLS:
        return None
    kernel = previous.divide.kernel if previous.divide else None
    divide = fit_signs(points[clear], sheets[clear] - 0.5, 0.0, kernel, search=search)
    sheets = np.where(clear, sheets, Posterior(divide).mean(points) > 0)
    found = fit(on_sheet(points, sheets), outputs, anchor, previous, search=search)
    return replace(found, divide=divide)


def _sort(kernel: Kernel, points: Array, values: Array, sheets: Array) -> tuple[Array, Array]:
    """Moves calls to the other sheet while that is likelier. Also gives their preferences."""
    sheets = sheets.copy()
    for _ in range(len(points)):
        preference = _preferences(kernel, points, values, sheets)
        if preference.min() > -1:
            break
        sheets[np.argmin(preference)] ^= True
    return sheets, preference


def _preferences(kernel: Kernel, points: Array, values: Array, sheets: Array) -> Array:
    """(n,): the log likelihood that each call would lose on the other sheet, given all the others.

    Without call i, a prediction falls by λᵢ eᵢ and its variance grows by λᵢ² vᵢ, where λᵢ is its
    kriging weight there and eᵢ, vᵢ are its own left-out error and variance.
    """
    here, there = on_sheet(points, sheets), on_sheet(points, ~sheets)
    count, values = len(points), values - values.mean()
    constant = float(kernels.variance(kernel, here).max())  # stands for the unknown mean
    factor = kernels.factorise(kernels.covariance(kernel, here, here) + constant, kernel.noise)
    precision = cho_solve((factor, True), np.eye(count), check_finite=False)
    cross = kernels.covariance(kernel, here, there) + constant
    weights, solved = cho_solve((factor, True), cross, check_finite=False), precision @ values
    own_variance = 1 / precision.diagonal()
    own_error = solved * own_variance
    error = values - values @ weights + weights.diagonal() * own_error
    variance = kernels.variance(kernel, there) + constant - np.sum(weights * cross, axis=0)
    variance = np.maximum(variance, 0) + kernel.noise + weights.diagonal() ** 2 * own_variance
    misfit = float(values @ solved)
    rest = np.maximum(misfit - own_error**2 / own_variance, 1e-12 * misfit)
    return (
        np.log(variance / own_variance) + count * np.log((rest + error**2 / variance) / misfit)
    ) / 2
