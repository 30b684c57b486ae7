"""The failure modes and the inputs' importance as a result holds them, in the user's terms."""

from typing import Any

import numpy as np

from bss_hpc.analysis.importance import importance
from bss_hpc.analysis.modes import Mode, find_modes
from bss_hpc.analysis.weighted import distinct
from bss_hpc.core.blas import one_thread
from bss_hpc.core.estimates import Sample
from bss_hpc.inputs import InputSpace
from bss_hpc.job import Job
from bss_hpc.methods.contract import Outcome

Rows = list[dict[str, Any]]


def explain(job: Job, outcome: Outcome) -> dict[str, Rows]:
    if outcome.event is None or not 0 < outcome.event.weights.sum() < np.inf:
        return {}
    event, level = distinct(outcome.event), event_level(job, outcome)
    if _is_guess(outcome, level):
        return {}
    with one_thread():
        modes = [] if level is None else find_modes(event, level)
        return {
            "failure_modes": [_describe(mode, job.space) for mode in modes],
            "importance": _importance(event, job.space),
        }


def event_level(job: Job, outcome: Outcome) -> float | None:
    """The target, in the method's sign, above which the event lies. A mean has none."""
    if job.limits:
        return 0.0
    if job.estimate.quantity == "probability":
        return job.estimate.sign * job.estimate.thresholds[-1]
    return outcome.estimate if job.estimate.quantity == "quantile" else None


def _is_guess(outcome: Outcome, level: float | None) -> bool:
    """Whether the event is only the doubt of a surrogate, none of whose calls came to it."""
    if outcome.surrogate is None or level is None or outcome.status == "converged":
        return False
    return bool(outcome.surrogate.outputs.max() <= level and not outcome.failed_probability)


def _describe(mode: Mode, space: InputSpace) -> dict[str, Any]:
    point = mode.point.round(4) + 0.0  # so that an idle input is at its median, not 1e-12 off it
    scores = point if space.factor is None else space.factor @ point
    return {
        "share": mode.share,
        "distance": float(np.linalg.norm(point)),
        "extended": mode.extended,
        "point": dict(zip(space.names, space.to_physical(point[None])[0].tolist(), strict=True)),
        "sigmas": dict(zip(space.random_names, scores.tolist(), strict=True)),
    }


def _importance(event: Sample, space: InputSpace) -> Rows:
    if (found := importance(event, space.factor)) is None:
        return []
    shares, directions = found
    return [
        {"input": space.random_names[i], "share": float(shares[i]), "direction": directions[i]}
        for i in np.argsort(-shares, kind="stable")
    ]
