"""Turns dataclasses into a JSON tree and a list of arrays, and back. Nothing is pickled.

The file never says which class to build: the annotations do. A field that the file lacks takes its
default, and one that the class lacks is dropped, so classes can grow without a new format.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from bss_hpc.arrays import Array


def encode(value: Any, arrays: list[Array]) -> Any:
    """The tree of `value`. Its arrays are appended to `arrays`, and named by their place there."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufc":
            raise TypeError(f"a checkpoint cannot hold an array of {value.dtype}")
        # The order in memory decides the order of sums, and so the last bits.
        transposed = value.flags.f_contiguous and not value.flags.c_contiguous
        arrays.append(value.T if transposed else value)
        return {"transposed" if transposed else "array": len(arrays) - 1}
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
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        fields = {name: encode(getattr(value, name), arrays) for name in names}
        return {"class": type(value).__name__, "fields": fields}
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


def decode(tree: Any, hint: Any, arrays: Mapping[str, Any]) -> Any:
    """The value that `encode` was given. `arrays` has each array under its place, as text."""
    match tree:
        case list():
            return _decode_items(tree, _choose(hint, list), arrays)
        case {"tuple": items}:
            return tuple(_decode_items(items, _choose(hint, tuple), arrays))
        case {"dict": items}:
            inner = (Any, *get_args(_choose(hint, dict)))[-1]
            return {key: decode(item, inner, arrays) for key, item in items.items()}
        case {"array": place}:
            return arrays[str(place)][...]
        case {"transposed": place}:
            return arrays[str(place)][...].T
        case {"scalar": number, "dtype": dtype}:
            return np.dtype(dtype).type(number)
        case {"class": name, "fields": fields}:
            return _decode_instance(_choose_class(hint, name), fields, arrays)
    return tree


def _decode_items(items: list[Any], hint: Any, arrays: Mapping[str, Any]) -> list[Any]:
    hints = [inner for inner in get_args(hint) if inner is not Ellipsis] or [Any]
    if len(hints) != len(items):
        hints = hints[:1] * len(items)
    return [decode(item, inner, arrays) for item, inner in zip(items, hints, strict=True)]


def _decode_instance(kind: type, fields: dict[str, Any], arrays: Mapping[str, Any]) -> Any:
    hints = _hints(kind)
    known = [field for field in dataclasses.fields(kind) if field.name in fields]
    values = {field.name: decode(fields[field.name], hints[field.name], arrays) for field in known}
    instance = kind(**{field.name: values[field.name] for field in known if field.init})
    for field in known:
        if not field.init:
            object.__setattr__(instance, field.name, values[field.name])
    return instance


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def _alternatives(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def _choose(hint: Any, container: type) -> Any:
    """The part of a union that describes this kind of container."""
    for option in _alternatives(hint):
        origin = get_origin(option)
        if isinstance(origin, type) and issubclass(container, origin):
            return option
    return Any


def _choose_class(hint: Any, name: str) -> type:
    """The annotated class, or the alternative or subclass of that name if there are several."""
    options = [get_origin(option) or option for option in _alternatives(hint)]
    classes = [
        kind for kind in options if isinstance(kind, type) and dataclasses.is_dataclass(kind)
    ]
    for kind in _with_subclasses(classes):
        if kind.__name__ == name:
            return kind
    if len(classes) != 1:
        raise TypeError(f"the annotation {hint} does not describe a {name}")
    return classes[0]


def _with_subclasses(classes: list[Any]) -> Iterator[type]:
    for kind in classes:
        yield kind
        yield from _with_subclasses(kind.__subclasses__())
