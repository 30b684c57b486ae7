"""A response that is linear in a long list of loads, and that a few parameters filter.

At the parameters' medians the outputs are rest + loads @ matrix. A parameter of a linear structure
adds a term to its dynamic stiffness, which divides the response's spectrum by 1 + R(ω). R is a
causal filter, so a few calls' histories are enough to learn it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Event, Outputs
from bss_hpc.core.problem import Piece, Returned, Score

LONG_OUTPUT = 50  # A shorter list is not taken for a history, and is not filtered.
MOST_TAPS = 1500  # A filter is as long as its history, up to this. Its fit takes the cube in time.
# A history is damped by e to this power over its length while it is filtered. Its end then does not
# wrap round to its start, and a sharp resonance gives no divisor near 0.
WINDOW_DECAY = 4.0
# A parameter only scales the response if that leaves less than this share of its effect.
SCALING_MISFIT = 0.1
# The fit is damped at frequencies with under this share of the strongest one's energy, where the
# histories say little.
RIDGE = 1e-5
SMALLEST_DIVISOR = 0.05  # It keeps a response finite for parameters far beyond the learnt ones.
NUMBERS_AT_ONCE = 2**18  # The outputs of a block of points then stay in the processor's cache.


@dataclass(frozen=True)
class OutputResponse:
    """How one output of k numbers responds to m loads and p parameters."""

    is_list: bool
    rest: Array  # (k,): with no load, at the parameters' medians
    matrix: Array  # (m, k)
    shifts: Array  # (2p, k): what each of `features` adds to `rest`
    gains: Array  # (2p,): what each feature adds to the logarithm of the response's size
    filters: Array  # (2p, taps): what each feature adds to R, in time

    def predict(self, loads: Array, parameters: Array) -> Array:
        """Return the output (n, k) at loads (n, m) and parameters (n, p)."""
        # Single precision halves the time, and its error is far below that of the linear model.
        response = loads.astype(np.float32) @ self._single_matrix
        if not parameters.shape[1]:
            return self.rest + self._unit * response
        terms = features(parameters)
        if self.filters.any():
            divisors = 1 + (terms.astype(np.float32) @ self._spectra).view(np.complex64)
            divisors[np.abs(divisors) < SMALLEST_DIVISOR] = SMALLEST_DIVISOR
            spectrum = fft.rfft(response * self._window, self._padded) / divisors
            response = fft.irfft(spectrum, self._padded)[:, : len(self.rest)] / self._window
        sizes = self._unit * np.exp(terms @ self.gains)
        return self.rest + terms @ self.shifts + sizes[:, None] * response

    @cached_property
    def _unit(self) -> np.float64:
        return np.float64(np.abs(self.matrix).max() or 1.0)

    @cached_property
    def _single_matrix(self) -> Array:
        return np.ascontiguousarray(self.matrix / self._unit, dtype=np.float32)

    @cached_property
    def _padded(self) -> int:
        return int(fft.next_fast_len(3 * len(self.rest) // 2, real=True))

    @cached_property
    def _window(self) -> Array:
        return np.exp(-np.linspace(0, WINDOW_DECAY, len(self.rest), dtype=np.float32))

    @cached_property
    def _spectra(self) -> Array:
        """Return the filters' spectra, with real and imaginary parts side by side."""
        damped = self.filters * self._window[: self.filters.shape[1]]
        return fft.rfft(damped, self._padded).astype(np.complex64).view(np.float32)


def features(parameters: Array) -> Array:
    """Return the parameters (n, p) and their squares, as (n, 2p)."""
    return np.hstack([parameters, parameters**2])


def fit_parameter(nominal: Array, varied: Array, taps: int) -> tuple[float, Array]:
    """Return the log gain and the filter R (taps,) for which nominal ≈ (1 + R) varied / gain.

    `nominal` and `varied` (n, k) respond to the same n loads, with one parameter changed. Either
    the gain is 1 or the filter is 0, so that the effects of several parameters add up.
    """
    if not nominal.any() or not varied.any():
        return 0.0, np.zeros(taps)
    gain = float(np.linalg.norm(varied) / np.linalg.norm(nominal))
    left, effect = np.linalg.norm(varied - gain * nominal), np.linalg.norm(varied - nominal)
    if not taps or left <= SCALING_MISFIT * effect:
        return np.log(gain), np.zeros(taps)
    gram, moments = np.zeros((taps, taps)), np.zeros(taps)
    for before, after in zip(nominal, varied, strict=True):
        lagged = sliding_window_view(np.pad(after, (taps - 1, 0)), taps)[:, ::-1].copy()
        gram += lagged.T @ lagged
        moments += lagged.T @ (before - after)
    ridge = RIDGE * np.linalg.eigvalsh(gram)[-1]
    return 0.0, np.linalg.solve(gram + ridge * np.eye(taps), moments)


def taps_for(length: int) -> int:
    """Return the length of the filters of an output with so many numbers."""
    return min(length, MOST_TAPS) if length >= LONG_OUTPUT else 0


@dataclass(frozen=True)
class LinearResponse:
    """The learnt response of every output that the event uses."""

    loads: Array  # (m,): the coordinates that the outputs are linear in
    parameters: Array  # (p,): the other coordinates that they depend on
    outputs: dict[str, OutputResponse]

    def predict(self, points: Array) -> dict[str, Array]:
        """Return each output at points (n, d), as (n,) for a number and (n, k) for a list."""
        loads, parameters = points[:, self.loads], points[:, self.parameters]
        return {
            name: each.predict(loads, parameters)[:, slice(None) if each.is_list else 0]
            for name, each in self.outputs.items()
        }


def scores_of(event: Event, points: Array, outputs: dict[str, Array]) -> Array:
    """Return the event's columns (n, S) from the named outputs at points (n, d)."""
    given = {node: outputs[name].T for name, node in event.outputs.items()}
    scores = event.scores(given | event.given_inputs(points), len(points)).T
    return np.where(np.isfinite(scores).all(axis=1, keepdims=True), scores, np.nan)


class ResponseWorkers:
    """The `Workers` of a learnt response, whose calls are made in this process."""

    def __init__(self, response: LinearResponse, event: Event) -> None:
        self.response, self.event, self.calls = response, event, 0
        numbers = sum(len(each.rest) for each in response.outputs.values())
        self._block = max(NUMBERS_AT_ONCE // numbers, 1)

    def evaluate(self, points: Array) -> Array:
        self.calls += len(points)
        blocks = np.split(points, range(self._block, len(points), self._block))
        scores = np.vstack([scores_of(self.event, b, self.response.predict(b)) for b in blocks])
        return scores if self.event.limits else scores[:, 0]

    def observe(self, points: Array) -> list[Outputs]:
        self.calls += len(points)
        outputs = self.response.predict(points)
        return [{name: each[row] for name, each in outputs.items()} for row in range(len(points))]

    def map(
        self, task: Callable[[Piece, Score], Returned], pieces: Sequence[Piece]
    ) -> list[Returned]:
        return [task(piece, self.evaluate) for piece in pieces]
