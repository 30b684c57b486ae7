"""Print a run's evaluations as CSV: a column for each input, output and status."""

import argparse
import io
import sys

from bss_hpc.cli.folders import add_folder


def configure(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)


def execute(arguments: argparse.Namespace) -> int:
    from bss_hpc.report.evaluations import write_csv
    from bss_hpc.store.reading import read_run

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # it is a file's content, whatever the locale
    if note := write_csv(read_run(arguments.folder), sys.stdout):
        print(note, file=sys.stderr)
    return 0
