"""`python -m benchmarks [--quick]` runs every benchmark, each in a process of its own.

In full, it passes over those whose page is of the package as it stands: see `memory`.
"""

import ast
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.memory import is_current


def is_benchmark(path: Path) -> bool:
    body = ast.parse(path.read_text(encoding="utf-8")).body
    return any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in body)


def run(path: Path) -> None:
    command = [sys.executable, "-m", f"benchmarks.{path.stem}", *sys.argv[1:]]
    page = "Its page is up to date."
    if "--quick" in sys.argv or not is_current(path.stem):
        page = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(f"\n== {path.stem}\n{page}", flush=True)


if __name__ == "__main__":
    paths = filter(is_benchmark, sorted(Path(__file__).parent.glob("*.py")))
    # The quick ones publish no times, so two may share the machine.
    with ThreadPoolExecutor(2 if "--quick" in sys.argv else 1) as pool:
        list(pool.map(run, paths))
