"""The `Result` of a run, in the user's terms, and how it is built from the run's record."""

import math
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal
from warnings import warn

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import BssHpcError
from bss_hpc.core.estimates import Tail
from bss_hpc.core.intervals import reliability_index
from bss_hpc.core.spelling import listed
from bss_hpc.methods.contract import Outcome
from bss_hpc.results import fits
from bss_hpc.results.design import design_data
from bss_hpc.results.signs import in_user_units, sign_of
from bss_hpc.store.files import plain
from bss_hpc.store.journal import HeldJournal
from bss_hpc.store.reading import Snapshot, read_run
from bss_hpc.store.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bss_hpc.results.prediction import Prediction

EXIT_CODES = {"converged": 0, "budget": 3, "unreliable": 3, "paused": 75}
# Keys of `details` that are kept for compatibility. They repeat `estimate` and `cov`.
DETAIL_ALIASES = {
    "bss": ("bss_estimate", "bss_cov"),
    "bmp": ("bmp_estimate", "bmp_cov"),
    "sequential": ("sample_estimate",),
}


@dataclass(frozen=True, kw_only=True)
class Result:
    """A run's answer, in the user's units. `result.json` holds the fields that `repr` shows."""

    quantity: str
    method: str
    status: Literal["converged", "budget", "unreliable", "paused"]
    estimate: float | None  # a paused run has the estimate so far, if any, and no interval
    interval: tuple[float, float] | None
    cov: float | None
    calls: int
    failed_calls: int
    warnings: list[str]
    seed: int
    batch: int
    curve: list[dict[str, Any]] | None = None  # for a list of thresholds, in the job's order
    design: dict[str, Any] | None = None  # for a job with [design]
    time: dict[str, Any] | None = None  # for a job with [time]
    prior: dict[str, Any] | None = None  # for a job with evidence: the probability without it
    given: dict[str, Any] | None = None  # for a job with evidence: what it has changed
    reliability_index: float | None = None
    # For a job with best fits to data: the probability that predictive fits would give.
    predictive_estimate: float | None = None
    limits: list[dict[str, Any]] = field(default_factory=list)  # in the job's order
    failure_modes: list[dict[str, Any]] = field(default_factory=list)  # the largest first
    importance: list[dict[str, Any]] = field(default_factory=list)  # the largest first
    sensitivity: list[dict[str, Any]] = field(default_factory=list)  # in the job's order
    failed_probability: float = 0.0
    noise: dict[str, float] = field(default_factory=dict)  # the standard deviation, by output
    # The chance that the probes would have met a missed region with a tenth of the probability.
    probe_power: float | None = None
    reused_calls: int = 0
    # The next four are for a job with a coarse model. `cost` is in fine calls.
    coarse_calls: int | None = None
    coarse_estimate: float | None = None
    cost: float | None = None
    probed_by: Literal["fine", "coarse"] | None = None
    # The share of their time that the workers were busy. It is given only under the eager schedule,
    # since a result made in rounds holds no timing.
    busy_share: float | None = None
    details: dict[str, float | int | str] = field(default_factory=dict)

    folder: Path | None = field(default=None, repr=False, compare=False)
    _record: Record = field(repr=False, compare=False)
    # The journal of a run that has no folder.
    _kept: HeldJournal | None = field(default=None, repr=False, compare=False)
    # Returns the module that draws the report. `api` supplies it, since `results` may not import
    # `report`.
    _page: Callable[[], Any] | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        """Return the answer as `bss-hpc run` prints it."""
        from bss_hpc.results.summary import summary

        return summary(self.to_dict(), self._record)

    def _repr_html_(self) -> str:
        from bss_hpc.results.display import as_html

        return as_html(str(self))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    @property
    def evaluations(self) -> dict[str, Array]:
        """Return the run's calls as columns by name, the same that `bss-hpc export` writes.

        It warns if the run did not keep every call.
        """
        from bss_hpc.results.evaluations import evaluations_of

        columns, note = evaluations_of(self._snapshot())
        if note:
            warn(note, stacklevel=2)
        return columns

    def report(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write the HTML report, and return its path.

        By default it goes into the run folder, or into a temporary folder if the run has none.
        """
        assert self._page is not None
        run = self._snapshot()
        if path is None and self.folder is None:
            path = tempfile.mkdtemp(prefix="bss-hpc-")
        return self._page().write_report(run, path and Path(path))

    def figures(self) -> "dict[str, Figure]":
        """Return the report's plots as new Matplotlib figures, by name."""
        assert self._page is not None
        return self._page().figures(self._snapshot())

    def _snapshot(self) -> Snapshot:
        """Return this run's record and journal. Raise BssHpcError if another run has its folder."""
        if self._kept is not None:
            counts = self.calls, self.failed_calls
            return Snapshot(self._kept.folder, "finished", self._record, *counts, self._kept)
        assert self.folder is not None
        run = read_run(self.folder)
        if run.record.started != self._record.started:
            raise BssHpcError(
                f"{self.folder} holds another run by now. If this one was moved aside, as to "
                f"{self.folder}.1, give that folder to load_result."
            )
        return run

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain JSON data, in which a number that is not finite is None."""
        data = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        for name in "curve", "design", "time", "prior", "given":
            if data[name] is None:
                del data[name]
        if self.coarse_calls is None:
            del data["coarse_calls"], data["coarse_estimate"], data["cost"], data["probed_by"]
        if not self.limits:
            del data["limits"]
        if not fits.best_fitted(self._record.job):
            del data["predictive_estimate"]
        if self.busy_share is None:
            del data["busy_share"]
        return plain(data)

    def predict(self, inputs: Any) -> "Prediction":
        """Return the surrogate's prediction of the simulator's outputs, without making a call.

        `inputs` maps each input's name to a value or an array, or is a table with named columns, or
        is an array (n, inputs).
        """
        from bss_hpc.results.prediction import predict

        return predict(self._record, inputs)


def result_of(record: Record, calls: int, failed_calls: int, folder: Path | None) -> Result:
    """Return the result of a run, finished or not.

    `calls` and `failed_calls` include the calls that were journalled after the checkpoint.
    """
    answer = _unfinished(record) if record.outcome is None else _finished(record, record.outcome)
    answer["warnings"] += record.notes
    if record.unused_calls:
        answer["warnings"].append(
            f"Of the calls, {record.unused_calls:,} could not be used: the resumed run chose other "
            "points, as it may after an upgrade or a change of accuracy or max_calls. They are in "
            "the journal."
        )
    if record.reused is not None:
        answer["warnings"] += record.reused.notes
        answer["reused_calls"] = len(record.reused.outputs)
    if "coarse" in record.job["simulator"]:
        answer |= _of_coarse(record, calls)
    return Result(
        quantity=record.job["estimate"]["quantity"],
        method=record.job["method"]["name"],
        calls=calls,
        failed_calls=failed_calls,
        seed=record.seed,
        batch=record.batch,
        busy_share=record.busy_share if record.is_eager else None,
        folder=folder,
        _record=record,
        **answer,
    )


def _of_coarse(record: Record, calls: int) -> dict[str, Any]:
    """Return the `Result` fields about a coarse model, given the number of fine calls."""
    count, figures = record.coarse_tally.calls, record.outcome.coarse if record.outcome else None
    if figures is None:
        return {"coarse_calls": count}
    estimate = None if figures.estimate is None else in_user_units(record, figures.estimate)
    return {
        "coarse_calls": count,
        "coarse_estimate": estimate,
        "cost": calls + figures.cost * count,
        "probed_by": "coarse" if figures.made_probes else "fine",
    }


def _finished(record: Record, outcome: Outcome) -> dict[str, Any]:
    """Return the `Result` fields that come from a finished run's outcome."""
    estimate, name = in_user_units(record, outcome.estimate), record.job["method"]["name"]
    aliases = zip(DETAIL_ALIASES.get(name, ()), (estimate, outcome.cov), strict=False)
    return {
        "status": outcome.status,
        "estimate": estimate,
        "interval": tuple(sorted(in_user_units(record, bound) for bound in outcome.interval)),
        "cov": float(outcome.cov),
        "curve": _curve(record, outcome),
        "design": design_data(record.job, outcome),
        "failed_probability": float(outcome.failed_probability),
        "noise": {name: float(std) for name, std in outcome.noise.items()},
        "probe_power": None if outcome.power is None else float(outcome.power),
        "details": plain(outcome.details | dict(aliases)),
        **_in_engineering_terms(record, outcome),
    }


def _in_engineering_terms(record: Record, outcome: Outcome) -> dict[str, Any]:
    """Return the reliability index, the warnings, and the fields that explain the failure."""
    from bss_hpc.results.explanation import explain
    from bss_hpc.results.recorded import answered_job

    asked = record.job["estimate"]
    tail = outcome.estimate if asked["quantity"] == "probability" else asked.get("probability")
    job = answered_job(record) if record.names else None
    explained: dict[str, Any] = explain(job, outcome, record.ids) if job else {}
    warnings = [*outcome.warnings, *fits.warnings(record.job, tail)]
    names, is_explained = fits.best_fitted(record.job), "importance" in explained
    if job and names and is_explained and asked["quantity"] == "probability":
        from bss_hpc.results import predictive

        figures = predictive.predictive_figures(job, outcome, names)
        explained["predictive_estimate"] = figures.estimate
        warnings += predictive.warnings(
            job, figures, outcome.estimate, names, explained["importance"]
        )
    if job and job.life:
        from bss_hpc.results.life import life_data

        explained |= life_data(job.life, outcome.life)
    if record.ids and record.ids.varying:
        warnings.append(
            f"The ids in {listed(record.ids.varying)} differ from call to call, so none is named. "
            "An element of such a list is a row, which may be another place in each call."
        )
    return {"reliability_index": reliability_index(tail), "warnings": warnings, **explained}


def _unfinished(record: Record) -> dict[str, Any]:
    """Return the `Result` fields of a run that has no outcome yet."""
    estimate = record.history[-1].progress.estimate if record.history else None
    known = estimate is not None and math.isfinite(estimate)
    cause = f"was paused by {record.reason}" if record.phase == "paused" else "has not finished"
    return {
        "status": "paused",
        "estimate": in_user_units(record, estimate or 0.0) if known else None,
        "interval": None,
        "cov": None,
        "warnings": [f"The run {cause}, so this is no final answer. The same command goes on."],
    }


def _curve(record: Record, outcome: Outcome) -> list[dict[str, Any]] | None:
    """Return the result's `curve`, or None unless the job has a list of thresholds."""
    thresholds = record.job["estimate"].get("threshold")
    if not isinstance(thresholds, list):
        return None
    rows = {} if outcome.curve is None else _rows(outcome.curve, sign_of(record))
    if len(set(thresholds)) == 1:
        rows[thresholds[0]] = {"estimate": outcome.estimate, "interval": list(outcome.interval)}
    return [{"threshold": each, **rows[each]} for each in dict.fromkeys(thresholds) if each in rows]


def _rows(tail: Tail, sign: float) -> dict[float, dict[str, Any]]:
    """Return the estimate and interval at each level of a tail, by the level in the user's sign."""
    columns = (sign * tail.levels, tail.estimates, tail.lower, tail.upper)
    return {
        level: {"estimate": estimate, "interval": [lower, upper]}
        for level, estimate, lower, upper in zip(*(each.tolist() for each in columns), strict=True)
    }
