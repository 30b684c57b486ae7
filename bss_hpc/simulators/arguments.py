"""How a Python model is given its inputs: as one array, or by name."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.errors import JobError
from bss_hpc.core.layout import Layout
from bss_hpc.core.spelling import quote, suggest


def caller(
    function: Callable[..., Any], layout: Layout, arguments: str | None, vectorized: bool
) -> Callable[[Array], Any]:
    """It takes values (n, columns), and gives the model copies, which that may change."""
    names = None if arguments == "array" else _names(function, layout, arguments == "names")
    rows = slice(None) if vectorized else 0

    def own(array: Array) -> Any:
        return np.array(array[rows], order="C")[()]

    if names is None:
        return lambda values: function(own(layout.spelt_out(values)))
    return lambda values: function(**{name: own(layout.read(values, name)) for name in names})


def _names(function: Callable[..., Any], layout: Layout, asked: bool) -> list[str] | None:
    """The inputs that it takes by name. Unless `asked`, one that can take the array gets that."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled code may not tell
        return list(layout.inputs) if asked else None
    parameters = signature.parameters.values()
    named = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    takes_all = any(each.kind == each.VAR_KEYWORD for each in parameters)
    names = [name for name in layout.inputs if takes_all or name in named]
    if not asked and (not names or _binds(signature, None)):
        return None
    for each in parameters:
        is_needed = each.default is each.empty and each.kind not in (
            each.VAR_POSITIONAL,
            each.VAR_KEYWORD,
        )
        if is_needed and (each.name not in names or each.name not in named):
            cause = "cannot be given by name"
            if each.name not in layout.inputs:
                cause = f"is not an input; {suggest(each.name, layout.inputs)}"
            raise JobError(f"simulator.python: the model's parameter {quote(each.name)} {cause}")
    return names


def _binds(signature: inspect.Signature, argument: Any) -> bool:
    try:
        signature.bind(argument)
    except TypeError:
        return False
    return True
