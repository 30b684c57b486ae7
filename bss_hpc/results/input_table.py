"""The inputs that `predict` is given: a dict, any table with named columns, or an array."""

from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import JobError
from bss_hpc.core.spelling import closest, suggest
from bss_hpc.inputs import InputSpace
from bss_hpc.inputs.marginals import Constant
from bss_hpc.job import Job


def read_inputs(inputs: Any, job: Job, unseen: Collection[str]) -> tuple[Array, set[str]]:
    """The values (..., inputs); and those of the `unseen` that were left out, for their medians."""
    if isinstance(inputs, Mapping):
        for name in inputs.keys() - set(job.inputs):
            raise JobError(f"predict: there is no input {name!r}; {suggest(str(name), job.inputs)}")
        return _by_name(inputs, list(inputs), job.space, unseen)
    if labels := _labels(inputs):
        table = inputs._asdict() if hasattr(inputs, "_asdict") else inputs
        return _by_name(table, labels, job.space, unseen)
    if isinstance(inputs, list | tuple) and inputs and _labels(inputs[0]):
        rows, absent = zip(*(read_inputs(row, job, unseen) for row in inputs), strict=True)
        return np.stack(rows), set().union(*absent)
    return _in_order(inputs, job), set()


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


def _by_name(
    table: Any, labels: list[Any], space: InputSpace, unseen: Collection[str]
) -> tuple[Array, set[str]]:
    absent = {name for name in space.random_names if name in unseen and name not in labels}
    medians = space.to_physical(np.zeros((1, space.dimension)))[0]
    columns: dict[str, Any] = _constants(space) | {n: medians[space.names.index(n)] for n in absent}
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
    return np.stack(np.broadcast_arrays(*(columns[name] for name in space.names)), -1), absent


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


def standardise(values: Array, space: InputSpace) -> Array:
    for name, value in _constants(space).items():
        if np.any(values[:, space.names.index(name)] != value):
            raise JobError(f"predict: the run knows {name} only at its constant value, {value!r}")
    points = space.to_standard(values)
    for row, column in np.argwhere(~np.isfinite(points))[:1]:
        name = space.random_names[column]
        value = float(values[row, space.names.index(name)])
        raise JobError(f"predict: {name} = {value!r} is not inside the range of its distribution")
    return points
