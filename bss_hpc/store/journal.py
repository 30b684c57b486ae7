"""`calls.jsonl`: a line for each finished slow call, on disk before the result is used."""

import json
import os
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

from bss_hpc.calls import Call
from bss_hpc.store.files import strict_json, sync_folder, writing

JOURNAL = "calls.jsonl"
FIELDS = {field.name for field in fields(Call)}
BLOCK = 2**16


def read_calls(folder: Path, start: int = 0) -> Iterator[Call]:
    """The calls from byte `start` on. A torn or damaged line is passed over."""
    path = Path(folder) / JOURNAL
    if not path.exists():
        return
    with path.open("rb") as file:
        file.seek(start)
        for line in file:
            call = _parse(line)
            if call is not None:
                yield call


def append(folder: Path, calls: list[Call]) -> None:
    path = folder / JOURNAL
    entries = (
        {name: value for name, value in vars(call).items() if value is not None or name == "output"}
        for call in calls
    )
    text = "".join(strict_json(entry) + "\n" for entry in entries)
    with writing(path), path.open("ab") as file:
        file.write(text.encode())
        file.flush()
        os.fsync(file.fileno())


def size(folder: Path) -> int:
    return (folder / JOURNAL).stat().st_size


def prepare(folder: Path) -> None:
    """Makes the journal, or mends its end so that the next line starts clean."""
    path = folder / JOURNAL
    with writing(path), path.open("a+b") as file:
        start, tail = file.seek(0, os.SEEK_END), b""
        while start and b"\n" not in tail:
            start = file.seek(max(start - BLOCK, 0))
            tail = file.read()
        torn = tail.rpartition(b"\n")[2]
        if _parse(torn) is not None:  # only the line's end is missing
            file.write(b"\n")
        elif torn:
            file.truncate(start + len(tail) - len(torn))
    sync_folder(folder)


def _parse(line: bytes) -> Call | None:
    try:
        return Call(**{name: value for name, value in json.loads(line).items() if name in FIELDS})
    except (ValueError, TypeError, AttributeError):
        return None
