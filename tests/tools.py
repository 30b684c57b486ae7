"""Real tools that tests need. One that is missing skips the test, and in CI fails it."""

import os
import shutil

import pytest


def unavailable(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def require(*programs):
    missing = [program for program in programs if shutil.which(program) is None]
    if missing:
        unavailable(f"{', '.join(missing)} is not installed")


def require_root():
    if os.geteuid() != 0:
        unavailable("network namespaces, and Slurm's daemons in them, need root")
