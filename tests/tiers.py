"""Which tests each tier holds, beyond the marks that the tests carry themselves."""

import zlib

# `make test-quick` leaves out these files. They start many processes, wait for clocks, or make many
# whole runs. A new file is quick until it is listed here.
SLOW_FILES = {
    "cli": ["status_export"],
    "job": ["examples", "taplo"],
    "learning": ["answers", "coverage", "faults", "learner", "many", "rough", "tail_mean"],
    "methods": ["coarse", "life", "limits", "mean", "probability", "quantile", "systems_surrogate"],
    "parallel": ["forks", "launchers", "open_files", "replay"],
    "results": ["ids", "notebook", "unshown_figures"],
    "runner": [
        *("coarse", "design", "eager", "external", "fields", "long_runs", "noise", "pausing"),
        *("recheck", "signals", "sizing", "snapshot", "systems"),
    ],
    "slurm": ["slurm", "solver_launchers", "wall_time"],
    "store": ["format_2", "late_runs", "locks"],
}

LONG_PARTS = 5  # The long tests are dealt into so many parts, of which CI runs one.


def is_slow(path):
    """Return whether a file of tests is among the `SLOW_FILES`."""
    return path.stem.removeprefix("test_") in SLOW_FILES.get(path.parent.name, ())


def long_part(tests, key):
    """Return the part of the long tests that a key chooses, such as a commit's hash.

    The tests are dealt out in turn, so the cases of an expensive test are spread over the parts.
    """
    return tests[zlib.crc32(key.encode()) % LONG_PARTS :: LONG_PARTS]
