"""One run at a time in a folder. The system frees the lock of a process that dies."""

import errno
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bss_hpc.errors import JobError
from bss_hpc.store.files import writing

LOCK = "lock"
TAKEN = (errno.EACCES, errno.EAGAIN)

# A POSIX lock is not inherited by a solver, and can be tested without being taken. But it does not
# bar its own process, which also loses it on closing any descriptor of the file.
_held: set[Path] = set()


@contextmanager
def hold(folder: Path) -> Iterator[None]:
    path = folder.resolve() / LOCK
    if path in _held:
        raise _refusal(folder, _this_process())
    with writing(path):
        file = path.open("a+b", buffering=0)
    with file:
        file.seek(0)
        owner = file.read().decode(errors="replace")
        file.seek(0)
        if _refused(file.fileno(), os.F_TLOCK, owner):
            raise _refusal(folder, owner)
        with writing(path):
            file.truncate(0)
            file.write(_this_process().encode())
        _held.add(path)
        try:
            yield
        finally:
            _held.remove(path)
            file.truncate(0)


def is_held(folder: Path) -> bool:
    path = folder.resolve() / LOCK
    if path in _held:
        return True
    try:
        with path.open("rb", buffering=0) as file:
            owner = file.read().decode(errors="replace")
            file.seek(0)
            return _refused(file.fileno(), os.F_TEST, owner)
    except OSError:
        return False


def _refused(descriptor: int, command: int, owner: str) -> bool:
    try:
        os.lockf(descriptor, command, 0)
    except OSError as error:
        return error.errno in TAKEN or _lives_here(owner)
    return False


def _lives_here(owner: str) -> bool:
    """The most that can be known on a file system that has no locks."""
    process, _, host = owner.removeprefix("process ").partition(" on ")
    return host == socket.gethostname() and process.isdigit() and Path("/proc", process).exists()


def _this_process() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}"


def _refusal(folder: Path, owner: str) -> JobError:
    return JobError(
        f"The run in {folder} is already running ({owner or 'it has just started'}). Follow it "
        "with bss-hpc status, or give this run another folder with -o."
    )
