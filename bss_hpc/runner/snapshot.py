"""The snapshot: the copy of a job's listed files that serves all the calls of one start.

It lies in the run folder, which every node can see. Each start gives it a new name, so that a
process whose folder was moved away can never read or remove the snapshot of another.
"""

import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bss_hpc.core.errors import BssHpcError, JobError, option
from bss_hpc.simulators.listed_files import ListedFiles

PREFIX = "snapshot-"
DIGITS = 16  # the random hexadecimal digits that follow the prefix


@contextmanager
def snapshot_of(models: Sequence[ListedFiles | None], folder: Path) -> Iterator[None]:
    """Keep a snapshot of each model's files during the block. The folder must be claimed."""
    for left_by_a_kill in folder.glob(PREFIX + "[0-9a-f]" * DIGITS):
        shutil.rmtree(left_by_a_kill, ignore_errors=True)
    snapshots = [folder / (PREFIX + secrets.token_hex(DIGITS // 2)) for _ in models]
    try:
        for files, snapshot in zip(models, snapshots, strict=True):
            if files is not None and files.sources:
                _take(files, snapshot)
        yield
    finally:
        for snapshot in snapshots:
            shutil.rmtree(snapshot, ignore_errors=True)


def _take(files: ListedFiles, snapshot: Path) -> None:
    """Copy the files into a new folder, or raise an error that says why they cannot be copied."""
    folder = snapshot.parent
    for name, source in files.sources.items():
        if folder.resolve().is_relative_to(source.resolve()):
            raise JobError(
                f"simulator.files: {name} holds the run folder {folder}, so it cannot be copied. "
                f"Give another folder with {option('folder')}."
            )
    try:
        snapshot.mkdir()
        files.take_snapshot(snapshot)
    except OSError as error:
        raise BssHpcError(
            f"Cannot copy the job's files into {folder}: {error}. A run needs room there for one "
            "copy of them, and one more for each call in flight. Nothing is lost: mend this, and "
            "run the same command again."
        ) from error
