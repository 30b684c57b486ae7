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
        """Return the probability of an event, from the mask (n,) or the chances of its calls."""
        return float(self.shares @ (self.ratios * marked))

    def error(self, marked: Array) -> float:
        """Return the standard error of `mean`, for a mask or for chances."""
        estimate, each = self.mean(marked), marked.astype(float)
        squares = each * (self.ratios - estimate) ** 2 + (1 - each) * estimate**2
        # One more call with the other outcome would move the estimate by about this much.
        step = estimate * float(self.shares @ self.shares)
        return math.hypot(math.sqrt(self.shares**2 @ squares), step)

    def cov(self, marked: Array) -> float:
        """Return the relative error of `mean`.

        That of a mask is too small if a call of large weight happened to be safe, or if many calls
        happened to fail. That of the calls' chances of failure does not depend on such luck.
        """
        return relative_error(self.mean(marked), self.error(marked))

    def threshold_at(self, probability: float) -> float:
        """Return the output that is exceeded with this probability, or −inf if there is none."""
        order = np.argsort(-self.outputs, kind="stable")
        place = np.searchsorted(np.cumsum((self.shares * self.ratios)[order]), probability)
        return float(np.r_[self.outputs[order], -np.inf][place])
