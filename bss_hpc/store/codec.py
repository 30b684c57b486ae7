"""Turns dataclasses into a JSON tree and a list of arrays, and back. Nothing is pickled.

Only the classes of `schema.toml` are stored, under the names that it gives them and their fields.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.store import schema
from bss_hpc.store.lists import ListFile, StoredList


def encode(value: Any, arrays: list[Array]) -> Any:
    """The tree of `value`. Its arrays are appended to `arrays`, and named by their place there."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufc":
            raise TypeError(f"a checkpoint cannot hold an array of {value.dtype}")
        # The order in memory decides the order of sums, and so the last bits.
        transposed = value.flags.f_contiguous and not value.flags.c_contiguous
        arrays.append(value.T if transposed else value)
        return {"transposed" if transposed else "array": len(arrays) - 1}
    if isinstance(value, StoredList):
        return {"list": value.place}
    if isinstance(value, np.number | np.bool_):  # these divide by zero as Python's numbers do not
        return {"scalar": value.item(), "dtype": value.dtype.name}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [encode(item, arrays) for item in value]}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": {key: encode(item, arrays) for key, item in value.items()}}
    entry = schema.of_class(type(value))
    fields = {name: encode(item, arrays) for name, item in entry.take_apart(value).items()}
    return {"class": entry.tag, "fields": fields}


def decode(tree: Any, arrays: Mapping[str, Any], lists: ListFile | None = None) -> Any:
    """The value that `encode` was given. `arrays` has each array under its place, as text."""
    match tree:
        case list():
            return [decode(item, arrays, lists) for item in tree]
        case {"tuple": items}:
            return tuple(decode(items, arrays, lists))
        case {"dict": items}:
            return {key: decode(item, arrays, lists) for key, item in items.items()}
        case {"array": place}:
            return arrays[str(place)][...]
        case {"transposed": place}:
            return arrays[str(place)][...].T
        case {"list": place} if lists:
            return lists.find(place)
        case {"scalar": number, "dtype": dtype}:
            return np.dtype(dtype).type(number)
        case {"class": tag, "fields": fields}:
            return schema.of_tag(tag).build(decode({"dict": fields}, arrays, lists))
        case dict():
            raise ValueError(f"a value has the unknown tags {', '.join(tree)}")
    return tree
