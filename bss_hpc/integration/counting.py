"""The probability from a weighted count of failures among calls that were drawn at random.

The count is unbiased whatever the law of the scatter, and however wrong the model that chose the
density of the calls.
"""

import math
from dataclasses import dataclass

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.intervals import relative_error


@dataclass(frozen=True)
class Count:
    """The n calls that were drawn for one probability."""

    outputs: Array  # (n,); a failed call has +inf if it is in the event, and otherwise −inf
    ratios: Array  # (n,): the inputs' density over that from which the call was drawn
    shares: Array  # (n,): the calls' weights in the mean, which add up to 1

    def mean(self, marked: Array) -> float:
        """Return the probability of what the mask (n,) marks."""
        return float(self.shares @ (self.ratios * marked))

    def error(self, marked: Array, chances: Array | None = None) -> float:
        """Return the standard error of `mean`.

        A call of large weight that happened to be safe leaves no trace in the observed error. So
        the error is at least that which the calls' `chances` (n,) of being marked imply.
        """
        estimate = self.mean(marked)
        squares = [
            self.shares**2 @ (each * (self.ratios - estimate) ** 2 + (1 - each) * estimate**2)
            for each in (marked.astype(float), chances)
            if each is not None
        ]
        # One more call with the other outcome would move the estimate by about this much.
        return math.hypot(math.sqrt(max(squares)), estimate * float(self.shares @ self.shares))

    def cov(self, threshold: float, chances: Array | None) -> float:
        """Return the relative error of the probability of exceeding the threshold."""
        fails = self.outputs > threshold
        return relative_error(self.mean(fails), self.error(fails, chances))

    def threshold_at(self, probability: float) -> float:
        """Return the output that is exceeded with this probability, or −inf if there is none."""
        order = np.argsort(-self.outputs, kind="stable")
        place = np.searchsorted(np.cumsum((self.shares * self.ratios)[order]), probability)
        return float(np.r_[self.outputs[order], -np.inf][place])
