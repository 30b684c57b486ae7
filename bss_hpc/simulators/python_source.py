"""Where a Python model comes from, and a fingerprint of its code."""

import ast
import dis
import functools
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from bss_hpc.core.errors import JobError
from bss_hpc.core.spelling import suggest
from bss_hpc.simulators.base import digest


@dataclass(frozen=True)
class Source:
    """A function in a file, or in an installed module. Its code runs only in `load`."""

    module: Path | str
    function: str

    def __str__(self) -> str:
        return f"{self.module}:{self.function}"

    def fingerprint(self) -> str:
        """Of the file and of the files beside it that it imports; comments do not count."""
        if isinstance(self.module, Path):
            return digest(self.function, *_sources(self.module, self.module.parent, set()))
        spec = importlib.util.find_spec(self.module)
        if spec is None:
            raise ModuleNotFoundError(f"no module named {self.module!r}")
        content = Path(spec.origin).read_bytes() if spec.origin and spec.has_location else b""
        return digest(str(self), content)

    def load(self) -> Callable[..., Any]:
        found: Any = self._import()
        for name in self.function.split("."):
            if not hasattr(found, name):
                functions = [each for each in dir(found) if not each.startswith("_")]
                raise JobError(
                    f"simulator.python: {self.module} has no {name!r}; {suggest(name, functions)}"
                )
            found = getattr(found, name)
        if not callable(found):
            raise JobError(f"simulator.python: {self} is not a function")
        return found

    def _import(self) -> Any:
        if isinstance(self.module, str):
            return importlib.import_module(self.module)
        # Under its own name where that is free, so that the model can pickle its own objects.
        name = self.module.stem
        if name in sys.modules or name in sys.stdlib_module_names:
            name = f"{name}_{digest(str(self.module))[:8]}"
        spec = importlib.util.spec_from_file_location(name, self.module)
        assert spec
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        if str(self.module.parent) not in sys.path:
            sys.path.insert(0, str(self.module.parent))
        # Not through the loader, whose cache misses an edit made within the same second.
        exec(compile(self.module.read_bytes(), self.module, "exec"), vars(module))
        return module


def _sources(path: Path, root: Path, seen: set[Path]) -> Iterator[str]:
    if path in seen:
        return
    seen.add(path)
    tree = ast.parse(path.read_bytes(), path.name)
    yield ast.unparse(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = path.parent if getattr(node, "level", 0) else root
            for alias in node.names:
                parts = f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".").split(".")
                for depth in range(1, len(parts) + 1):
                    stem = base.joinpath(*parts[:depth])
                    for file in stem.with_suffix(".py"), stem / "__init__.py":
                        if file.is_file():
                            yield from _sources(file, root, seen)


def fingerprint_callable(function: Callable[..., Any]) -> str:
    """Of its code, and of the fixed values and neighbouring functions that it refers to."""
    return digest(*_describe(function, set()))


def _describe(thing: Any, seen: set[int]) -> Iterator[str | bytes]:
    """Lists and dicts that a model can reach are left out: they are often its own log or cache."""
    if isinstance(thing, int | float | str | Path | np.number | None):
        yield repr(thing)
    elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        yield np.asarray(thing).tobytes()
    elif isinstance(thing, tuple):
        for item in thing:
            yield from _describe(item, seen)
    elif callable(thing) and id(thing) not in seen:
        seen.add(id(thing))
        yield from _describe(_parts(thing), seen)


def _parts(function: Any) -> tuple[Any, ...]:
    if isinstance(function, functools.partial):
        return function.func, function.args, tuple(sorted(function.keywords.items()))
    if inspect.ismethod(function):
        return function.__func__, _attributes(function.__self__, function.__func__)
    if not inspect.isfunction(function):
        call = type(function).__call__
        if inspect.isfunction(call):
            return call, _attributes(function, call)
        return getattr(function, "__qualname__", None), getattr(function, "__wrapped__", None)
    steps = list(_instructions(function.__code__))
    changed = {name for action, name in steps if action in ("STORE_GLOBAL", "STORE_DEREF")}
    reached = inspect.getclosurevars(function).nonlocals
    outside = {}
    for action, name in steps:
        value = function.__globals__.get(name) if action == "LOAD_GLOBAL" else None
        if callable(value) and getattr(value, "__module__", None) != function.__module__:
            continue
        if value is not None:
            outside[name] = value
    fixed = tuple(item for item in {**outside, **reached}.items() if item[0] not in changed)
    return (
        tuple(steps),
        function.__defaults__,
        tuple((function.__kwdefaults__ or {}).items()),
        fixed,
    )


def _attributes(owner: Any, method: Any) -> tuple[Any, ...]:
    steps = _instructions(method.__code__) if inspect.isfunction(method) else ()
    changed = {name for action, name in steps if action == "STORE_ATTR"}
    return tuple(item for item in getattr(owner, "__dict__", {}).items() if item[0] not in changed)


def _instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)
        elif instruction.opname != "NOP":
            yield instruction.opname, instruction.argval
