"""Write a commented job to start from."""

import argparse
from pathlib import Path

from bss_hpc.core.errors import BssHpcError, JobError

EXAMPLES = Path(__file__).parent.parent / "examples"
NAMES = (
    "formula",
    "python",
    "calculix",
    "ngspice",
    "op-amp",
    "corrosion",
    "opensees",
    "cantilever",
    "four-branch",
    "oscillator",
)
JOB = "job.toml"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "example",
        nargs="?",
        default=NAMES[0],
        metavar="EXAMPLE",
        help=f"{NAMES[0]} (the default), {', '.join(NAMES[1:])}",
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path(), metavar="DIR", help="where to write it"
    )


def execute(arguments: argparse.Namespace) -> int:
    from bss_hpc.results.summary import command
    from bss_hpc.results.words import printable

    folder = arguments.output
    files = {folder / name: content for name, content in _files(arguments.example).items()}
    for path in files:
        if path.exists() or path.is_symlink():
            raise JobError(
                f"{printable(path)} is there already, so nothing was written. Move it, or give "
                "another folder with -o."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            path.write_bytes(content)
    except OSError as error:
        raise BssHpcError(f"Cannot write {printable(error.filename)}: {error.strerror}.") from None
    print(f"Wrote {printable(' and '.join(map(str, files)))}.")
    print(f"Edit the job, then try it with: {command('check', folder / JOB)}")
    return 0


def _files(example: str) -> dict[str, bytes]:
    """Return the contents of an example's files by name, with the job file first.

    The optional tables are appended to the job file as comments.
    """
    from bss_hpc.core.spelling import quote, suggest

    if example.lower() not in NAMES:
        raise JobError(f"There is no example {quote(example)}; {suggest(example, NAMES)}")
    paths = sorted((EXAMPLES / example.lower()).iterdir(), key=lambda path: path.name != JOB)
    files = {path.name: path.read_bytes() for path in paths if path.is_file()}
    files[JOB] += b"\n" + (EXAMPLES / "optional.toml").read_bytes()
    return files
