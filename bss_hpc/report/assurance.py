"""Sentences for a reviewer on what a run's checks have shown, and what they leave open."""

from collections.abc import Iterator, Sequence

from bss_hpc.core.life import MOST_VISITS
from bss_hpc.core.spelling import listed
from bss_hpc.job import Job
from bss_hpc.methods import FREE_MODEL, METHODS, answered_by
from bss_hpc.results import fits, words
from bss_hpc.results.numerals import number
from bss_hpc.results.words import Data

HIDING_INPUTS = 6  # with this many inputs or more, the calls cannot tell a small jump from a bend
WALKS = (
    "No Markov chains were found stuck.",
    "A failure mode that no chain entered.",
)
# What `converged` has shown under a sampling method, and what that method can miss.
SAMPLING = {
    "monte-carlo": (
        "The draws are independent samples of the inputs, so no region is favoured.",
        "",
    ),
    "moving-particles": WALKS,
    "subset": WALKS,
    "importance": (
        "The estimate does not rest on a few draws. It agrees with that of the walks which found "
        "the event, or a second mode explains why not.",
        "A small island or a narrow cone of failure that no walk or probe met.",
    ),
}


def shown(
    job: Data, result: Data, passed: Sequence[str], validated: tuple[int, int] | None
) -> Iterator[str]:
    """Yield a sentence for each thing that the run's checks have shown.

    `passed` holds the sentences of the surrogate's checks that passed, which formats 1 and 2 did
    not record. `validated` holds how many leave-one-out values lie within their 95% bounds, and how
    many there are.
    """
    yield from passed
    if not passed and (calls := result["details"].get("correction_calls")):
        yield f"{calls:,} new calls measured the surrogate's bias, which was then removed."
    if result["status"] == "converged" and _method(result) in SAMPLING:
        yield SAMPLING[_method(result)][0]
    placed = [mode for mode in result["failure_modes"] if mode["point"]]
    if count := sum((mode.get("call") or {}).get("agrees") is True for mode in placed):
        which = f"{count} of the {len(placed)} design points" if placed[1:] else "the design point"
        yield f"A true call agrees with the surrogate at {which}."
    if validated:
        well = "{} of {} output values".format(*validated)
        yield f"In cross-validation, {well} lie within their 95% bounds."
    if scatter := dict(words.assurances(result, job)).get("Scatter"):
        yield f"Scatter: {scatter}."
    if hidden := dict(words.assurances(result, job)).get("Hidden modes"):
        yield f"{hidden[0].upper()}{hidden[1:]}."


def left_open(job: Job, tables: Data, result: Data) -> Iterator[str]:
    """Yield a sentence for each source of error that the run's checks do not rule out."""
    if result["status"] != "converged":
        yield "That the answer is wrong by more than its interval: the checks were not all passed."
    if "scatter_law" in result["details"]:
        yield "A separate failure region that none of the calls met, since no probes are made."
        yield "A rare kind of outlier in the scatter, of which the calls have shown no sign."
    elif METHODS[_method(result)].surrogate:
        yield from _of_surrogate(job, result)
    elif result["quantity"] in ("mean", "tail-mean"):
        yield "A part of the mean that lies in outputs rarer than any that were seen."
    elif missed := SAMPLING.get(_method(result), ("", ""))[1]:
        yield missed
    if FREE_MODEL in result["details"]:
        yield "Rare large errors of the quick model that guided the calls, which none has shown."
    if not all(row["accurate"] for row in result.get("design", {}).get("curve", [])):
        yield "A larger error at the points of the curve that are not marked as checked."
    if job.time and job.time.is_stepped and METHODS[_method(result)].surrogate:
        yield "A failure mode that exists only at a few times, and far from the known failures."
        if len(job.time.values) > MOST_VISITS:
            yield f"A time unlike its neighbours. Only {MOST_VISITS} of the times were tested."
    if result.get("probed_by") == "coarse":
        yield "A failure mode that the coarse model lacks. The job's same_modes says there is none."
    if job.given:
        yield "Inputs that fit the evidence as well, in a region that no call has met."
    if result["failed_calls"] and job.simulator.on_error == "skip":
        yield "Failure where calls gave no output. The interval allows for it."
    if fields := list(job.space.fields):
        yield f"Failure due to detail of {listed(fields, 4)} too fine for the field's terms."
    if fitted := fits.best_fitted(tables):
        yield f"The error of fitting {listed(fitted, 4)} to data, most of all in the tail."
    if predictive := [name for name in fits.fitted(tables) if name not in fitted]:
        yield f"That another family of distribution holds in the tail of {listed(predictive, 4)}."
    yield "Errors in the simulator or in the distributions, which the interval leaves out."


def _of_surrogate(job: Job, result: Data) -> Iterator[str]:
    """Yield the sources of error that are peculiar to a surrogate method."""
    yield (
        "A small island of failure between the calls, or a mode that needs several conditions at "
        "once and is hidden inside the simulator."
    )
    if reach := job.method.reach:
        yield f"A second mode that takes an input beyond {number(reach)} standard deviations."
    if job.space.dimension >= HIDING_INPUTS and not result["details"].get("correction_calls"):
        yield "A small jump of the output near failure, which can cause an error of a few per cent."
    if result["noise"]:
        yield "Noise with heavy tails, or of another size where few calls were made."


def _method(result: Data) -> str:
    return answered_by(result["method"], result["details"])
