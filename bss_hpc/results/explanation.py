"""Builds the fields of a result that explain the failure: limits, modes and important inputs."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from bss_hpc.analysis.design_point import TOLERANCE
from bss_hpc.analysis.importance import importance, with_copulas
from bss_hpc.analysis.modes import Mode, find_modes
from bss_hpc.analysis.sections import hold_states, is_mostly_moved
from bss_hpc.analysis.sorm import MOST_MISFIT, second_order
from bss_hpc.analysis.weighted import with_sources
from bss_hpc.core.arrays import Array
from bss_hpc.core.blas import one_thread
from bss_hpc.core.estimates import DesignPoint, LifeFigures, Sample
from bss_hpc.core.gates import fold
from bss_hpc.core.ids import Ids, KnownIds
from bss_hpc.core.life import Life
from bss_hpc.inputs import InputSpace
from bss_hpc.inputs.joint_density import pulls_at
from bss_hpc.job import Job
from bss_hpc.learning.design_points import SAME, margin_of, place
from bss_hpc.methods.contract import Outcome
from bss_hpc.results.approximations import approximations
from bss_hpc.results.input_rows import importance_rows, point_rows
from bss_hpc.results.life import at_any_time, beside_evidence
from bss_hpc.results.sensitivity import sensitivity_rows
from bss_hpc.store.files import plain
from bss_hpc.surrogate.model import Surrogate

Rows = list[dict[str, Any]]

# A mode names each limit that fails in it at least this often, relative to its commonest limit.
LEAST_IN_MODE = 0.1
# The most elements of a list that are named, and the least share for which one is named.
MOST_ELEMENTS, LEAST_ELEMENT = 10, 0.01
MOST_VALUES = 100  # the longest list shown among a call's outputs; the journal has the others


def explain(job: Job, outcome: Outcome, ids: KnownIds | None = None) -> dict[str, Rows]:
    """Return the result's `limits`, `failure_modes`, `importance` and `sensitivity`.

    Only `limits` is returned if the run has no trustworthy sample of the event.
    """
    with one_thread():
        surrogate, level = surrogate_of(job, outcome), event_level(job, outcome)
        sample = outcome.event
        if sample is None or not 0 < sample.weights.sum() < np.inf or _is_guess(outcome, surrogate):
            return {"limits": _limits(job, outcome, None, ids)}
        event, sources = with_sources(sample)
        if job.life and outcome.life and (surrogate is None or not job.life.is_plain):
            rows = _importance_in_life(job.life, outcome.life, event, job.space)
            return {
                "limits": _limits(job, outcome, sample.weights / sample.weights.sum(), ids),
                "importance": [row for row in rows if row["input"] != job.life.name],
            }
        # With a seed no boundary parts failure from safety, so there is no design point.
        has_boundary = level is not None and not job.space.seed_axes
        modes, found = [], find_modes(event, level or 0.0) if has_boundary else []
        for mode in found:
            modes.append(_describe(mode, event, job, outcome, surrogate))
            if outcome.limits is not None:
                failing = outcome.limits.failing[:, sources[mode.rows]]
                modes[-1]["limits"] = _leading_limits(job, failing @ event.weights[mode.rows])
        return {
            "limits": _limits(job, outcome, sample.weights / sample.weights.sum(), ids),
            "failure_modes": modes,
            "importance": _importance(event, found, job.space),
            "sensitivity": sensitivity_rows(job, outcome, event, found, level or 0.0, surrogate),
        }


def event_level(job: Job, outcome: Outcome) -> float | None:
    """Return the level above which the event lies, in the method's sign, or None for a mean."""
    if job.limits:
        return 0.0
    if job.estimate.thresholds:
        return job.estimate.sign * job.estimate.thresholds[-1]
    return outcome.estimate if job.estimate.quantity == "quantile" else None


def surrogate_of(job: Job, outcome: Outcome | None) -> Surrogate | None:
    """Return the run's final surrogate, without its model of where calls fail, if it has one."""
    if outcome is None or outcome.design is None:
        return None
    whole = Surrogate(
        event=job.event,
        responses=outcome.responses,
        points=outcome.design,
        threshold=event_level(job, outcome) or 0.0,
        gate=job.event.gate,
    )
    return whole.in_section(outcome.section, job.event) if outcome.section else whole


def _is_guess(outcome: Outcome, surrogate: Surrogate | None) -> bool:
    """Return whether the sample of the event reflects only the surrogate's uncertainty.

    That is so if the run did not converge and none of its calls reached the event.
    """
    if surrogate is None or outcome.status == "converged" or outcome.failed_probability:
        return False
    return bool(fold(surrogate.gate, surrogate.left_out()[0]).max() <= surrogate.level)


def _describe(
    mode: Mode, event: Sample, job: Job, outcome: Outcome, surrogate: Surrogate | None
) -> dict[str, Any]:
    """Return one entry of the result's `failure_modes`."""
    within, section = hold_states(mode, event, event_level(job, outcome) or 0.0, job.space)
    row: dict[str, Any] = {"share": mode.share, "extended": mode.extended}
    known = (one for one in outcome.design_points if np.allclose(one.start, mode.point, atol=SAME))
    called = next(known, None)
    if surrogate is not None:
        row["call"] = called and _call(job, called)
    learnt = surrogate
    if outcome.failed_probability and job.simulator.on_error == "event":
        surrogate = None  # it does not model where calls fail
    is_checked = outcome.status == "converged"
    free = called.point[section.free] if called else place(within, section, surrogate, is_checked)
    if free is not None and outcome.confirms_points:
        is_confirmed = _is_confirmed(section.embed(free[None]), called, job, event, learnt)
        free = free if is_confirmed else None
    if free is None:
        row |= dict.fromkeys(["distance", "point", "sigmas"])
        return row | approximations(job, outcome, mode.share, None, None)
    point, sorm = section.reported(free), None
    fitted = within.margin if within.margin and within.margin.misfit < MOST_MISFIT else None
    margin = margin_of(surrogate, section) if surrogate else fitted
    if margin is not None and free.round(4).any() and not section.nearest.any():
        sorm = second_order(free, margin)
    row |= {"distance": float(np.linalg.norm(point))} | point_rows(job.space, point)
    return row | approximations(job, outcome, mode.share, point, sorm)


def _is_confirmed(
    point: Array, called: DesignPoint | None, job: Job, event: Sample, surrogate: Surrogate | None
) -> bool:
    """Return whether true calls put a design point (1, d) on the failure boundary.

    Where no call was made for that purpose, or its output could not tell, one of the run's own
    calls must lie close to the point.
    """
    if called is not None and called.agrees is not None:
        return called.agrees and abs(called.shift or 0.0) <= TOLERANCE
    if surrogate is None:
        return bool(cdist(job.event.snap(point), job.event.snap(event.points)).min() <= TOLERANCE)
    return surrogate.distance_to_calls(point) <= TOLERANCE


def _call(job: Job, called: DesignPoint) -> dict[str, Any] | None:
    """Return a mode's `call`: what the simulator gave at the design point, if it was called."""
    if called.outputs is None or called.targets is None:
        return None
    outputs = called.outputs.items()  # a long list is read only if it is shown
    short = {name: np.asarray(own) for name, own in outputs if np.size(own) <= MOST_VALUES}
    row: dict[str, Any] = {"outputs": plain(short)}
    if job.limits:
        row["margins"] = dict(zip(job.event.limits, plain(-called.targets), strict=True))
        row["limit"] = None if called.limit is None else job.event.limits[called.limit]
    else:
        row["output"] = plain(job.estimate.sign * called.targets[0])
    return row | {"shift": called.shift, "agrees": called.agrees}


def _leading_limits(job: Job, shares: Array) -> list[str]:
    """Return the names of the limits that often fail in a mode, the commonest first."""
    order = np.argsort(-shares, kind="stable")
    return [job.event.limits[j] for j in order if shares[j] > LEAST_IN_MODE * shares.max()]


def _limits(job: Job, outcome: Outcome, weights: Array | None, known: KnownIds | None) -> Rows:
    """Return the result's `limits`, in the job's order.

    `weights` (n,) are those of the event's sample, and add up to 1.
    """
    rows: Rows = []
    for j, name in enumerate(job.event.limits):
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
                if known and (ids := known.of_limit(job.event, j)):
                    rows[j] |= _ids(ids, figures.elements[j], masses)
    return rows


def _elements(elements: Array, masses: Array) -> dict[str, Any]:
    """Return how often each element of a list governs, among the points where its limit fails."""
    leading = _leading("element", elements, elements > 0, masses)
    return {"element": leading[0]["element"] if leading else None, "elements": leading}


def _ids(ids: Ids, elements: Array, masses: Array) -> dict[str, Any]:
    """Return how often each id governs. The rows of one id, such as its time steps, add up."""
    leading = _leading("id", ids.numbers[elements - 1], elements > 0, masses)
    return {"id": leading[0]["id"] if leading else None, "id_kind": ids.kind, "ids": leading}


def _leading(key: str, labels: Array, is_known: Array, masses: Array) -> Rows:
    """Return the labels (n,) that have the largest shares of the masses (n,), the largest first."""
    distinct, places = np.unique(labels[is_known], return_inverse=True)
    shares = np.bincount(places, masses[is_known]) / max(masses.sum(), 1e-300)
    return [
        {key: int(distinct[k]), "share": min(float(shares[k]), 1.0)}
        for rank, k in enumerate(np.argsort(-shares, kind="stable")[:MOST_ELEMENTS])
        if shares[k] > (LEAST_ELEMENT if rank else 0)
    ]


def _importance_in_life(life: Life, figures: LifeFigures, event: Sample, space: InputSpace) -> Rows:
    """Return the importance under [time] or [given].

    Evidence changes how the inputs depend on each other, so the job's correlations cannot then be
    taken out of the shares.
    """
    event = at_any_time(life, event)
    if not life.is_conditional:
        return _importance(event, [], space)
    event = beside_evidence(life, space, figures.posterior, event)
    found = importance(event, None)
    return _rows_of_shares(*found, event, space) if found else []


def _importance(event: Sample, modes: list[Mode], space: InputSpace) -> Rows:
    if (found := importance(event, space.factor)) is None:
        return []
    if space.dependence.copulas:
        pulls = pulls_at(space, event.points)
        parts = [mode.rows for mode in modes] or [np.arange(len(pulls))]
        means = [np.average(pulls[rows], axis=0, weights=event.weights[rows]) for rows in parts]
        masses = np.array([event.weights[rows].sum() for rows in parts])
        joined = np.array([space.dependence.is_joined(name) for name in space.random_names])
        found = with_copulas(found, np.array(means), masses, joined)
    return _rows_of_shares(*found, event, space)


def _rows_of_shares(shares: Array, directions: list[str], event: Sample, space: InputSpace) -> Rows:
    if space.seed_axes:
        shares[list(space.seed_axes)] = 0.0
        if not shares.any():
            return []
        shares /= shares.sum()
    directions = [
        "middle" if is_mostly_moved(event, space, i) else each for i, each in enumerate(directions)
    ]
    rows = importance_rows(space, shares, np.array(directions))
    return [row for row in rows if row["input"] not in space.layout.seeds]
