"""The limits' shares, the failure modes and the inputs' importance, as a result holds them."""

from typing import Any

import numpy as np

from bss_hpc.analysis.design_point import is_witnessed, onto_boundary, refine
from bss_hpc.analysis.importance import importance
from bss_hpc.analysis.modes import Mode, find_modes
from bss_hpc.analysis.weighted import with_sources
from bss_hpc.core.arrays import Array
from bss_hpc.core.blas import one_thread
from bss_hpc.core.estimates import Sample
from bss_hpc.core.gates import fold
from bss_hpc.inputs import InputSpace
from bss_hpc.job import Job
from bss_hpc.learning.surrogate import Surrogate
from bss_hpc.methods.contract import Outcome
from bss_hpc.results.input_rows import importance_rows, point_rows
from bss_hpc.results.states import Section, hold_states, is_mostly_moved

Rows = list[dict[str, Any]]

# A mode names the limits that fail in it this often, over the one that does so most.
LEAST_IN_MODE = 0.1
MOST_ELEMENTS, LEAST_ELEMENT = 10, 0.01  # of a list, and the share of each


def explain(job: Job, outcome: Outcome) -> dict[str, Rows]:
    with one_thread():
        surrogate, level = surrogate_of(job, outcome), event_level(job, outcome)
        sample = outcome.event
        if sample is None or not 0 < sample.weights.sum() < np.inf or _is_guess(outcome, surrogate):
            return {"limits": _limits(job, outcome, None)}
        event, sources = with_sources(sample)
        modes = []
        for mode in [] if level is None else find_modes(event, level):
            within, section = hold_states(mode, event, level or 0.0, job.space)
            point = _place(within, section, job, outcome, surrogate)
            modes.append(_describe(mode, section, job.space, point))
            if outcome.limits is not None:
                failing = outcome.limits.failing[:, sources[mode.rows]]
                modes[-1]["limits"] = _leading_limits(job, failing @ event.weights[mode.rows])
        return {
            "limits": _limits(job, outcome, sample.weights / sample.weights.sum()),
            "failure_modes": modes,
            "importance": _importance(event, job.space),
        }


def event_level(job: Job, outcome: Outcome) -> float | None:
    """The target, in the method's sign, above which the event lies. A mean has none."""
    if job.limits:
        return 0.0
    if job.estimate.quantity == "probability":
        return job.estimate.sign * job.estimate.thresholds[-1]
    return outcome.estimate if job.estimate.quantity == "quantile" else None


def surrogate_of(job: Job, outcome: Outcome | None) -> Surrogate | None:
    """The run's last one, without its map of where calls fail."""
    if outcome is None or outcome.design is None:
        return None
    return Surrogate(
        event=job.event,
        responses=outcome.responses,
        points=outcome.design,
        threshold=event_level(job, outcome) or 0.0,
        gate=job.event.gate,
    )


def _is_guess(outcome: Outcome, surrogate: Surrogate | None) -> bool:
    """Whether the event is only the doubt of a surrogate, none of whose calls came to it."""
    if surrogate is None or outcome.status == "converged" or outcome.failed_probability:
        return False
    return bool(fold(surrogate.gate, surrogate.left_out()[0]).max() <= surrogate.level)


def _place(
    mode: Mode, section: Section, job: Job, outcome: Outcome, surrogate: Surrogate | None
) -> Array | None:
    """A surrogate's sample also holds what it cannot rule out, as on an output's plateau."""
    if surrogate is None or (outcome.failed_probability and job.simulator.on_error == "event"):
        return mode.point if mode.placed else None
    point, embed = mode.point, section.embed
    if job.limits and len(point):
        point = refine(point, lambda u: fold(surrogate.gate, surrogate.predictive(embed(u)).mean))
    if outcome.status != "converged" and not is_witnessed(embed(point[None])[0], surrogate.points):
        return None  # no check has shown that the surrogate is as good as it thinks
    return onto_boundary(point, lambda u: surrogate.predictive(embed(u)).margins(surrogate.level))


def _describe(
    mode: Mode, section: Section, space: InputSpace, point: Array | None
) -> dict[str, Any]:
    row = {"share": mode.share, "extended": mode.extended}
    if point is None:
        return row | dict.fromkeys(["distance", "point", "sigmas"])
    point = point.round(4) + 0.0  # so that an idle input is at its median, not 1e-12 off it
    point = section.embed(point[None], reported=True)[0]
    return row | {"distance": float(np.linalg.norm(point))} | point_rows(space, point)


def _leading_limits(job: Job, shares: Array) -> list[str]:
    order = np.argsort(-shares, kind="stable")
    return [job.event.limits[j] for j in order if shares[j] > LEAST_IN_MODE * shares.max()]


def _limits(job: Job, outcome: Outcome, weights: Array | None) -> Rows:
    """In the job's order. `weights` (n,) are those of the event's sample, and add up to 1."""
    rows: Rows = []
    for j, name in enumerate(job.limits):
        rows.append({"name": name, "share": None, "estimate": None, "interval": None})
        if (figures := outcome.limits) is None:
            continue
        own = figures.own
        rows[j]["estimate"] = float(own.estimates[j])
        rows[j]["interval"] = [float(own.lower[j]), float(own.upper[j])]
        if weights is not None:
            masses = weights * figures.failing[j]
            rows[j]["share"] = min(float(masses.sum()), 1.0)
            if figures.elements[j].any():
                rows[j] |= _elements(figures.elements[j], masses)
    return rows


def _elements(elements: Array, masses: Array) -> dict[str, Any]:
    """How often each element governs, where its limit fails."""
    shares = np.bincount(elements, masses)[1:] / max(masses.sum(), 1e-300)
    leading = [
        {"element": int(k) + 1, "share": min(float(shares[k]), 1.0)}
        for rank, k in enumerate(np.argsort(-shares, kind="stable")[:MOST_ELEMENTS])
        if shares[k] > (LEAST_ELEMENT if rank else 0)
    ]
    return {"element": leading[0]["element"] if leading else None, "elements": leading}


def _importance(event: Sample, space: InputSpace) -> Rows:
    if (found := importance(event, space.factor)) is None:
        return []
    shares, directions = found
    directions = [
        "middle" if is_mostly_moved(event, space, i) else each for i, each in enumerate(directions)
    ]
    return importance_rows(space, shares, np.array(directions))
