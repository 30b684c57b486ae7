"""The Slurm job that this process is part of: its name, and when it will end."""

import os
import subprocess
import time

# A share of the time, within these seconds, is kept for abandoning calls and requeueing.
MARGIN_SHARE, LEAST_MARGIN, MOST_MARGIN = 0.02, 8.0, 120.0
SQUEUE_TIMEOUT = 20.0  # seconds; a busy controller must not hold up the run


def deadline() -> float | None:
    """When the run must have stopped, as `time.time`; None outside Slurm or with no limit."""
    end = _end_time() if "SLURM_JOB_ID" in os.environ else None
    if end is None:
        return None
    return end - min(max(MARGIN_SHARE * (end - time.time()), LEAST_MARGIN), MOST_MARGIN)


def _job() -> str:
    """One task of an array has the array's own id, which would name all its siblings too."""
    array, task = (os.environ.get(f"SLURM_ARRAY_{part}_ID") for part in ("JOB", "TASK"))
    return f"{array}_{task}" if array and task else os.environ["SLURM_JOB_ID"]


def _end_time() -> int | None:
    """The controller is asked first: an older Slurm sets no variable, and one may be stale."""
    try:
        answer = subprocess.run(
            ["squeue", "--noheader", "--jobs", _job(), "--format", "%e"],
            env={**os.environ, "SLURM_TIME_FORMAT": "%s"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=SQUEUE_TIMEOUT,
        ).stdout.split()
    except (OSError, subprocess.TimeoutExpired):
        answer = []
    times = (*answer[:1], os.environ.get("SLURM_JOB_END_TIME", ""))
    return next((int(text) for text in times if text.isdigit() and int(text)), None)
