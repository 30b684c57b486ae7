"""Lets a stopped benchmark go on, and tells which pages are of the code as it stands.

Finished work is kept under `build/bench/`, where any change of the code starts a new folder. Delete
it to measure the same code again.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
FIGURES = ROOT / "docs" / "figures"


@cache
def digest(*packages: str) -> str:
    found = hashlib.sha256()
    for package in packages:
        for path in sorted((ROOT / package).rglob("*")):
            if path.suffix in (".py", ".toml", ".csv", ".inp", ".cir"):
                found.update(path.read_bytes())
    return found.hexdigest()[:16]


def stamp() -> str:
    """A page's last line."""
    return f"<!-- Measured on the package with the digest {digest('bss_hpc')}. -->\n"


def is_current(name: str) -> bool:
    page = FIGURES / f"{name}.md"
    return page.exists() and page.read_text(encoding="utf-8").endswith(stamp())


def folder() -> Path:
    place = ROOT / "build" / "bench" / digest("bss_hpc", "benchmarks", "tests", "jobs")
    place.mkdir(parents=True, exist_ok=True)
    return place


def remembered(place: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, or what it gave before in this benchmark."""
    call = pickle.dumps((Path(sys.argv[0]).name, function, arguments))
    path = place / hashlib.sha256(call).hexdigest()
    if not path.exists():
        path.with_suffix(".part").write_bytes(pickle.dumps(function(*arguments)))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())
