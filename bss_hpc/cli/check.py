"""Validate a job, show its inputs' ranges, make one trial call, and forecast the cost."""

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path, metavar="JOB", help="the job file")


def execute(arguments: argparse.Namespace) -> int:
    from bss_hpc.report.checkup import checkup
    from bss_hpc.results.words import printable

    for paragraph in checkup(arguments.job):
        print(printable(paragraph), end="\n\n", flush=True)
    return 0
