"""Say whether a run is live, paused, dead, failed or finished, and how far it is."""

import argparse

from bss_hpc.cli.folders import add_folder


def configure(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def execute(arguments: argparse.Namespace) -> int:
    from bss_hpc.report.standing import status_data, status_text
    from bss_hpc.store.files import strict_json
    from bss_hpc.store.reading import read_run

    run = read_run(arguments.folder)
    print(strict_json(status_data(run), indent=2) if arguments.json else status_text(run))
    return 0
