"""The lognormal fragility curve Φ(ln(value / median) / dispersion) that fits a [design]'s rows."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.results.numerals import number

SCORING_STEPS = 50  # Fisher scoring of two parameters settles in about ten.
FARTHEST_SCORE = 8.0  # Beyond it, 1 − Φ rounds to 0.
CERTAIN = 1e-12  # A row this near to 0 or 1 says nothing of the curve's slope.
LEAST_RISE = 1e-6  # A curve whose normal score changes less over the range has no median.

_cdf = np.vectorize(NormalDist().cdf, otypes=[float])  # Reading a result must not wait for SciPy.


def lognormal_fit(values: Array, probabilities: Array) -> dict[str, Any] | None:
    """Return the result's `design.fit`, or None unless two rows lie between 0 and 1 and differ.

    It maximises the binomial likelihood of equally many analyses at each value (Baker 2015).
    """
    is_inside = (probabilities > CERTAIN) & (probabilities < 1 - CERTAIN)
    if is_inside.sum() < 2:
        return None
    logs = np.log(values)
    terms = np.c_[np.ones(len(logs)), logs - logs.mean()]
    scores = np.array([NormalDist().inv_cdf(each) for each in probabilities[is_inside]])
    line = np.linalg.lstsq(terms[is_inside], scores, rcond=None)[0]
    for _ in range(SCORING_STEPS):
        scores = np.clip(terms @ line, -FARTHEST_SCORE, FARTHEST_SCORE)
        densities = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        weights = densities / (_cdf(scores) * _cdf(-scores))
        gradient = terms.T @ (weights * (probabilities - _cdf(scores)))
        step = np.linalg.lstsq((terms.T * weights * densities) @ terms, gradient, rcond=None)[0]
        line += step / max(np.abs(terms @ step).max(), 1.0)  # No score moves by more than 1.
    intercept, slope = line.tolist()
    if abs(slope) * np.ptp(logs) < LEAST_RISE or abs(intercept / slope) > 100:
        return None
    median = float(np.exp(logs.mean() - intercept / slope))
    fit = {"median": median, "dispersion": 1 / abs(slope), "rising": slope > 0}
    misfits = np.abs(fitted_curve(fit, values) - probabilities)
    return fit | {"misfit": float(misfits.max()), "misfit_at": float(values[misfits.argmax()])}


def fitted_curve(fit: Mapping[str, Any], values: Array) -> Array:
    """Return the fit's probabilities at these design values."""
    scores = np.log(values / fit["median"]) / fit["dispersion"]
    return _cdf(scores if fit["rising"] else -scores)


def fit_sentence(design: Mapping[str, Any]) -> str:
    """Return sentences on the fit of a result's `design`, or "" if none was asked for."""
    if "fit" not in design:
        return ""
    if (fit := design["fit"]) is None:
        return "No lognormal curve fits: that needs two different probabilities between 0 and 1."
    return (
        f"The lognormal fit has the median {number(fit['median'], 3)} and the dispersion "
        f"{number(fit['dispersion'], 3)}. It is off by at most {number(fit['misfit'], 2)} in "
        f"probability, at {design['name']} = {number(fit['misfit_at'], 5)}."
    )
