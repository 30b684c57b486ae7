"""The argument DIR of the commands that read a run."""

import argparse
from pathlib import Path


def add_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=_run_folder, metavar="DIR", help="the run folder")


def _run_folder(text: str) -> Path:
    """A job file stands for its default folder, and a run's own file for the folder round it."""
    path = Path(text)
    if not path.is_file():
        return path
    return Path(f"{path.stem}.run") if path.suffix.lower() == ".toml" else path.parent
