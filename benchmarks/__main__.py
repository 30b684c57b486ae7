"""`python -m benchmarks [--quick]` runs every benchmark, each in a process of its own."""

import ast
import subprocess
import sys
from pathlib import Path


def is_benchmark(path: Path) -> bool:
    body = ast.parse(path.read_text(encoding="utf-8")).body
    return any(isinstance(node, ast.FunctionDef) and node.name == "main" for node in body)


if __name__ == "__main__":
    for path in filter(is_benchmark, sorted(Path(__file__).parent.glob("*.py"))):
        print(f"\n== {path.stem}", flush=True)
        subprocess.run([sys.executable, "-m", f"benchmarks.{path.stem}", *sys.argv[1:]], check=True)
