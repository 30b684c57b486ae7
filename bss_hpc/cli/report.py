"""Write DIR/report.html: the answer, whether to trust it, the plots, and how to repeat it."""

import argparse

from bss_hpc.cli.folders import add_folder


def configure(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)


def execute(arguments: argparse.Namespace) -> int:
    from bss_hpc.store.reading import read_run

    run = read_run(arguments.folder)

    from bss_hpc.report.page import write_report
    from bss_hpc.results.words import printable

    print(f"Wrote {printable(write_report(run))}. Open it in a browser.")
    return 0
