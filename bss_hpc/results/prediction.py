"""A finished run's surrogate, in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.blas import one_thread
from bss_hpc.core.errors import JobError
from bss_hpc.core.spelling import closest, suggest
from bss_hpc.gp.posterior import Posterior
from bss_hpc.inputs import InputSpace
from bss_hpc.inputs.marginals import Constant
from bss_hpc.job import Job
from bss_hpc.store.record import Record


@dataclass(frozen=True)
class Prediction:
    """The output's median, its standard deviation, and 95% bounds: one of each for each point."""

    output: Array
    std: Array
    lower: Array
    upper: Array


def predict(record: Record, inputs: Any) -> Prediction:
    if record.outcome is None or record.outcome.surrogate is None:
        raise JobError(
            "This run has no surrogate to predict from: that takes a finished run of bss, bmp or "
            "sequential."
        )
    job = Job.from_data(record.job)
    values = _values(inputs, job)
    points = _standardise(values.reshape(-1, values.shape[-1]), job.space)
    columns = np.empty((4, len(points)))
    if len(points):
        with one_thread():
            columns[:] = Posterior(record.outcome.surrogate).predict_outputs(points)
    output, std, lower, upper = columns.reshape(4, *values.shape[:-1])
    if job.estimate.sign < 0:
        return Prediction(-output, std, -upper, -lower)
    return Prediction(output, std, lower, upper)


def _values(inputs: Any, job: Job) -> Array:
    """(..., inputs), by name wherever there are names."""
    if isinstance(inputs, Mapping):
        for name in inputs.keys() - set(job.inputs):
            raise JobError(f"predict: there is no input {name!r}; {suggest(str(name), job.inputs)}")
        return _by_name(inputs, list(inputs), job.space)
    if labels := _labels(inputs):
        return _by_name(
            inputs._asdict() if hasattr(inputs, "_asdict") else inputs, labels, job.space
        )
    if isinstance(inputs, list | tuple) and inputs and _labels(inputs[0]):
        return np.stack([_values(row, job) for row in inputs])
    return _in_order(inputs, job)


def _labels(table: Any) -> list[Any]:
    """The names of a table's columns or a record's fields; none if they are only numbered."""
    labels = getattr(getattr(table, "dtype", None), "names", None)
    # Arrow's `columns` are the data, so its `column_names` come first.
    for attribute in "column_names", "keys", "columns", "_fields":
        if labels is None:
            labels = getattr(table, attribute, None)
    labels = labels() if callable(labels) else labels
    labels = [] if labels is None else list(labels)
    return [] if all(isinstance(label, Integral) for label in labels) else labels


def _by_name(table: Any, labels: list[Any], space: InputSpace) -> Array:
    columns: dict[str, Any] = _constants(space)
    for name in space.names:
        if labels.count(name) > 1:
            raise JobError(f"predict: there are two columns {name!r}; keep one")
        if name in labels:
            try:
                columns[name] = np.asarray(table[name], float)
            except (TypeError, ValueError):
                raise JobError(f"predict: the values of {name!r} are not all numbers") from None
        elif name not in columns:
            guess = closest(name, (str(each) for each in labels if each not in space.names))
            fix = f"; if {guess!r} is it, rename it" if guess else ""
            raise JobError(f"predict: give a value for the input {name!r} too{fix}")
    return np.stack(np.broadcast_arrays(*(columns[name] for name in space.names)), -1)


def _in_order(inputs: Any, job: Job) -> Array:
    values = np.asarray(inputs, dtype=float)
    if values.shape[-1:] != (len(job.inputs),):
        raise JobError(
            f"predict: give a column for each of {', '.join(job.inputs)}, or a dict by name; this "
            f"array has the shape {values.shape}"
        )
    return values


def _constants(space: InputSpace) -> dict[str, float]:
    return {n: each.value for n, each in space.marginals.items() if isinstance(each, Constant)}


def _standardise(values: Array, space: InputSpace) -> Array:
    for name, value in _constants(space).items():
        if np.any(values[:, space.names.index(name)] != value):
            raise JobError(f"predict: the run knows {name} only at its constant value, {value!r}")
    points = space.to_standard(values)
    for row, column in np.argwhere(~np.isfinite(points))[:1]:
        name = space.random_names[column]
        value = float(values[row, space.names.index(name)])
        raise JobError(f"predict: {name} = {value!r} is not inside the range of its distribution")
    return points
