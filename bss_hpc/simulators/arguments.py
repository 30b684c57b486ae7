"""The two ways to give a Python model its inputs: as one array, or by name."""

import inspect
from collections.abc import Callable, Collection
from typing import Any
from warnings import warn

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import JobError
from bss_hpc.core.layout import Layout
from bss_hpc.core.spelling import listed, quote, slip, suggest


def caller(
    function: Callable[..., Any],
    layout: Layout,
    derived: Collection[str],
    arguments: str | None,
    vectorized: bool,
) -> Callable[[Array], Any]:
    """Return a function that calls the model with a table of values (n, columns).

    The model gets copies, which it may change. Unless it is `vectorized`, it gets the first row
    alone. Raises JobError if its parameters do not fit the inputs.
    """
    asked = arguments == "names"
    names = None if arguments == "array" else _names(function, layout.inputs, derived, asked)
    rows = slice(None) if vectorized else 0

    def own(array: Array) -> Any:
        return np.array(array[rows], order="C")[()]

    if names is None:
        return lambda values: function(own(layout.spelt_out(values)))

    def named(values: Array, name: str) -> Any:
        found = own(layout.read(values, name))
        if name not in layout.seeds:
            return found
        return found.astype(np.int64) if found.ndim else int(found)

    return lambda values: function(**{name: named(values, name) for name in names})


def signature_of(function: Callable[..., Any]) -> inspect.Signature | None:
    """Return the function's signature, or None if it is compiled code that does not tell."""
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


def inputs_taken(
    signature: inspect.Signature | None, inputs: Collection[str], arguments: str | None
) -> set[str] | None:
    """Return the inputs that a model is given, or None if it may be given all of them."""
    if signature is None or arguments == "array":
        return None
    names = _given_by_name(signature, inputs, arguments == "names")
    return None if names is None or len(names) == len(inputs) else set(names)


def _given_by_name(
    signature: inspect.Signature, inputs: Collection[str], asked: bool
) -> list[str] | None:
    """Return the inputs that a model is given by name, or None if it is given the array.

    `asked` says that the job states `arguments = "names"`.
    """
    takes_all = any(each.kind == each.VAR_KEYWORD for each in signature.parameters.values())
    named = _keywords(signature)
    names = [name for name in inputs if takes_all or name in named]
    return names if asked or (names and not _binds(signature, None)) else None


def _keywords(signature: inspect.Signature) -> list[str]:
    """Return the names of the parameters that can be given by keyword."""
    parameters = signature.parameters.values()
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]


def _names(
    function: Callable[..., Any], inputs: Collection[str], derived: Collection[str], asked: bool
) -> list[str] | None:
    """Return the inputs that a model is given by name, or None if it is given the array.

    Unless the job has `asked` for names, a model that can take the array gets the array. Raises
    JobError for a parameter that would be left without its value.
    """
    if (signature := signature_of(function)) is None:
        return list(inputs) if asked else None
    named = _keywords(signature)
    if (names := _given_by_name(signature, inputs, asked)) is None:
        if kept := [name for name in named[1:] if name in inputs]:
            warn(
                f"The model gets all inputs as one array, and keeps its own {listed(kept)}. State "
                'arguments = "names" to call it by name, or "array" if this is meant.',
                stacklevel=1,
            )
        return None
    left_out = [name for name in inputs if name not in named]
    for each in signature.parameters.values():
        is_given = each.name in names and each.name in named
        if not is_given and (cause := _fault(each, inputs, left_out, derived)):
            raise JobError(f"simulator.python: the model's parameter {quote(each.name)} {cause}")
    return names


def _fault(
    parameter: inspect.Parameter,
    inputs: Collection[str],
    left_out: Collection[str],
    derived: Collection[str],
) -> str | None:
    """Return why a parameter may not be left without a value, or None if it may.

    A parameter's default must not silently stand in for an input or a derived value of the job.
    """
    name = parameter.name
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return None
    if name in inputs:
        return "cannot be given by name"
    if name in derived:
        return "is under [derived], but a model is given only inputs; work it out in the model"
    if parameter.default is parameter.empty:
        return f"is not an input; {suggest(name, inputs)}"
    if meant := slip(name, left_out):
        return f"would keep its default, and not get the input {meant!r}; rename one of them"
    return None


def _binds(signature: inspect.Signature, argument: Any) -> bool:
    """Return whether a function with this signature can be called with one positional argument."""
    try:
        signature.bind(argument)
    except TypeError:
        return False
    return True
