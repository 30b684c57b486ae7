"""Estimates what a run would give if its fitted inputs had `fit = "predictive"`, with no call."""

from dataclasses import dataclass

import numpy as np

from bss_hpc.analysis.reweighting import moved_scores, ratios
from bss_hpc.analysis.weighted import distinct
from bss_hpc.core.intervals import effective_size
from bss_hpc.core.spelling import listed
from bss_hpc.inputs.joint_density import log_copula, pulls_at
from bss_hpc.inputs.predictive import predictive_of
from bss_hpc.job import Job
from bss_hpc.methods.contract import Outcome
from bss_hpc.results.numerals import number
from bss_hpc.results.words import Data

FAR_ABOVE = 2.0  # an estimate of over this many times the run's own draws a warning
# No estimate is given if extrapolation beyond the sample multiplies it by more than this.
MOST_EXTRAPOLATED = 1.4
LEAST_POINTS = 40  # the least effective size of the sample, before and after it is reweighted
# A copula ties the other inputs to a fitted one. If the predictive fit moves them by more than this
# many of their standard deviations given that input, the sample no longer covers them.
MOST_SHIFT = 1.0
# With fewer values than this, a fit whose error is unknown draws a warning, if its input has at
# least this share of the importance.
FEW_VALUES, LEAST_SHARE = 100, 0.05
MOST_INPUTS = 20  # each fitted input's posterior takes about a second


@dataclass(frozen=True)
class PredictiveFigures:
    """The probability under the predictive fits, with and without extrapolation."""

    estimate: float | None = None
    least: float | None = None


def predictive_figures(job: Job, outcome: Outcome, names: list[str]) -> PredictiveFigures:
    """Return the figures for predictive fits of these inputs, with None for what is not known."""
    space, sample = job.space, outcome.event
    if sample is None or len(names) > MOST_INPUTS or space.layout.lengths.keys() & names:
        return PredictiveFigures()
    if job.life and not job.life.is_plain:  # The sample shows neither the evidence nor other times.
        return PredictiveFigures()
    event = distinct(sample)
    if effective_size(event.weights) < LEAST_POINTS:
        return PredictiveFigures()
    scores = space.all_scores(event.points)
    moved, factors = scores.copy(), np.ones((2, len(scores)))
    for name in names:
        try:
            laws = space.marginal_of(name), predictive_of(job.inputs[name])
        except ValueError:
            return PredictiveFigures()
        column = space.coordinates[name].start
        factors *= ratios(scores[:, column], event.weights, outcome.estimate, *laws)
        moved[:, column] = moved_scores(scores[:, column], *laws)
    steps, bends = (
        moved - scores,
        pulls_at(space, space.points_of(moved)) - pulls_at(space, event.points),
    )
    if not event.weights @ np.sum(steps * (bends - steps), axis=1) < MOST_SHIFT**2:
        return PredictiveFigures()
    factors *= np.exp(log_copula(space, moved) - log_copula(space, scores))
    level, rising = np.nan_to_num(factors) * event.weights
    least, estimate = (min(outcome.estimate * float(each.sum()), 1.0) for each in (level, rising))
    is_known = estimate < MOST_EXTRAPOLATED * least and effective_size(rising) >= LEAST_POINTS
    return PredictiveFigures(estimate if is_known else None, least)


def warnings(
    job: Job, figures: PredictiveFigures, estimate: float, names: list[str], importance: list[Data]
) -> list[str]:
    """Return a warning if the error of the fits raises the probability far, or may well do so."""
    advice = 'To count that error, add fit = "predictive" beside data.'
    if (found := figures.estimate or figures.least or 0.0) > FAR_ABOVE * estimate:
        size = "about {}" if figures.estimate else "likely {} or more"
        return [
            f"With the error of fitting {listed(names, 4)} to so few data, the probability is "
            f"{size.format(number(found, 2))}, which is far above the estimate. {advice}"
        ]
    leading = {row["input"] for row in importance if row["share"] >= LEAST_SHARE}
    few = [n for n in names if n in leading and job.inputs[n]["data"]["count"] < FEW_VALUES]
    if figures.estimate or not few:
        return []
    doubt = (
        f"The error of fitting {listed(few, 4)} to so few data may raise the probability several "
        "times, and this run cannot say how far."
    )
    return [f"{doubt} {advice}" if _can_be_predictive(job, few[0]) else doubt]


def _can_be_predictive(job: Job, name: str) -> bool:
    try:
        predictive_of(job.inputs[name])
    except ValueError:
        return False
    return name not in job.space.fields
