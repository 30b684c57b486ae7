"""Read-only access to a run folder, which does not disturb a live run."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bss_hpc.core.calls import Call
from bss_hpc.core.errors import BssHpcError
from bss_hpc.store import lock
from bss_hpc.store.checkpoint import START, DamagedRun, load_record
from bss_hpc.store.journal import HeldJournal, damage, read_calls
from bss_hpc.store.record import Record

Condition = Literal["live", "paused", "dead", "failed", "finished"]


@dataclass(frozen=True)
class Snapshot:
    """The state of a run at one instant.

    A run whose condition is "dead" was killed, and one that is "failed" ended with an error.
    """

    folder: Path
    condition: Condition
    record: Record
    calls: int  # including those that were journalled after the checkpoint
    failed_calls: int
    held: HeldJournal | None = None  # the journal, if the folder has been removed
    fault: str = ""  # why the checkpoint could not be loaded, if the run was salvaged

    def journal(self, with_coarse: bool = False) -> list[Call]:
        """Return the journalled calls in order. A quick simulator's calls may not be among them."""
        calls = _latest(self.held or read_calls(self.folder, names=self.record.names), self.record)
        return [call for call in calls if with_coarse or not call.coarse]

    def damage(self) -> str | None:
        """Return a warning if files of the folder are damaged, so that calls may be missing."""
        if self.held:
            return None
        lost = damage(self.folder, names=self.record.names, length=self.record.journal_start)
        salvaged = self.fault and f"{self.fault} The calls were read from the journal alone."
        return " ".join(filter(None, [salvaged, lost])) or None


def read_run(folder: str | Path) -> Snapshot:
    """Return the present state of the run in a folder."""
    folder = Path(folder)
    # The lock is tested before and after the reading, since a run may start or end meanwhile.
    was_held = lock.is_held(folder)
    record = load_record(folder)
    pending = pending_calls(folder, record)
    live = was_held or lock.is_held(folder)
    idle: Condition = "dead" if record.phase == "running" else record.phase
    return Snapshot(
        folder,
        # A starting run checks its simulator before it saves, so its phase may still be the old
        # one.
        "live" if live and idle != "finished" else idle,
        record,
        record.tally.calls + record.unused_calls + len(pending),
        record.tally.failed + sum(call.status == "failed" for call in pending),
    )


def salvage_run(folder: Path) -> Snapshot:
    """Return the run in a folder, or only its journalled calls if its checkpoint is damaged."""
    try:
        return read_run(folder)
    except DamagedRun as damaged:
        try:
            record = load_record(folder, START)
        except BssHpcError:
            raise damaged from None
        calls = pending_calls(folder, record)
        failed = sum(call.status == "failed" for call in calls)
        return Snapshot(folder, "failed", record, len(calls), failed, fault=damaged.cause)


def pending_calls(folder: Path, record: Record, with_coarse: bool = False) -> list[Call]:
    """Return the journalled calls that were finished after the record's checkpoint."""
    calls = _latest(read_calls(folder, record.journal_start, record.names), record)
    return [
        call for call in calls if call.step >= record.steps and (with_coarse or not call.coarse)
    ]


def _latest(calls: Iterable[Call], record: Record) -> list[Call]:
    """Return the calls with only the last entry for each.

    A call whose failure stopped the run is made again on resuming, and so is journalled twice.
    """
    if record.is_eager:  # its pieces are numbered through the whole run, and not in each step
        return list({(call.piece, call.key): call for call in calls}.values())
    return list({(c.step, c.piece, c.key, c.coarse): c for c in calls}.values())
