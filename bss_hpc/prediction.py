"""A finished run's surrogate, in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bss_hpc.arrays import Array
from bss_hpc.blas import one_thread
from bss_hpc.errors import JobError
from bss_hpc.gp.posterior import Posterior
from bss_hpc.inputs import InputSpace
from bss_hpc.inputs.marginals import Constant
from bss_hpc.job import Job
from bss_hpc.spelling import suggest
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
    values = _by_name(inputs, job.space) if isinstance(inputs, Mapping) else _in_order(inputs, job)
    points = _standardise(values.reshape(-1, values.shape[-1]), job.space)
    columns = np.empty((4, len(points)))
    if len(points):
        with one_thread():
            columns[:] = Posterior(record.outcome.surrogate).predict_outputs(points)
    output, std, lower, upper = columns.reshape(4, *values.shape[:-1])
    if job.estimate.sign < 0:
        return Prediction(-output, std, -upper, -lower)
    return Prediction(output, std, lower, upper)


def _by_name(inputs: Mapping[str, Any], space: InputSpace) -> Array:
    for name in inputs.keys() - set(space.names):
        raise JobError(f"predict: there is no input {name!r}; {suggest(str(name), space.names)}")
    for name in space.random_names:
        if name not in inputs:
            raise JobError(f"predict: give a value for the input {name!r} too")
    given = {**_constants(space), **inputs}
    return np.stack(np.broadcast_arrays(*(np.asarray(given[n], float) for n in space.names)), -1)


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
