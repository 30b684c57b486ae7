"""The file `asked.json`, which lists every point that `ask` has given out.

A point's id is its position in that list, counted from 1.
"""

import json
from dataclasses import dataclass
from pathlib import Path

from bss_hpc.core.errors import BssHpcError
from bss_hpc.store.files import read_file, replace_file, strict_json
from bss_hpc.store.folder import ASKED
from bss_hpc.store.reading import pending_calls
from bss_hpc.store.record import Record

WITHDRAWN = -1  # the step of a point that the run no longer waits for


@dataclass
class AskedPoint:
    """A point that `ask` has given out. The run finds its call by `step` and `piece`."""

    step: int  # the step that waits for it, or WITHDRAWN
    piece: int
    point: list[float]  # in standard normal space
    coarse: bool = False  # whether it is for the coarse model


def read_asked(folder: Path) -> dict[int, AskedPoint]:
    """Return the points that were given out, by id."""
    path = folder / ASKED
    try:
        return {n: AskedPoint(**each) for n, each in enumerate(json.loads(read_file(path)), 1)}
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError) as error:
        raise BssHpcError(f"Cannot read {path}: {error}. Restore it from a backup.") from None


def write_asked(folder: Path, asked: dict[int, AskedPoint]) -> None:
    replace_file(folder / ASKED, strict_json([vars(each) for each in asked.values()]).encode())


def open_ids(folder: Path, record: Record) -> list[int]:
    """Return the ids of the points that the run waits for.

    Under `on_error = "stop"`, a point whose call failed is still waited for.
    """
    again = record.job["simulator"]["on_error"] == "stop"
    pending = pending_calls(folder, record, with_coarse=True)
    told = {call.id for call in pending if call.status == "ok" or call.coarse or not again}
    asked = read_asked(folder).items()
    return [number for number, each in asked if each.step >= record.steps and number not in told]
