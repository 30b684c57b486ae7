"""Builds `report.html`, a single file with no script and nothing to fetch."""

import re
from functools import partial
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from bss_hpc.core.blas import one_thread
from bss_hpc.core.calls import ERRORS_KEPT, Call
from bss_hpc.report import assurance, change_charts, facts, model, progress_charts, ranges, standing
from bss_hpc.report.charts import styled
from bss_hpc.report.coarse_chart import fine_against_coarse
from bss_hpc.report.design_chart import design
from bss_hpc.report.fit_chart import fit_chart
from bss_hpc.report.history_chart import history_chart
from bss_hpc.report.life_charts import moved, over_time
from bss_hpc.report.list_charts import list_charts
from bss_hpc.report.pair_chart import pair_chart
from bss_hpc.report.pairs import dependent_pairs
from bss_hpc.report.sizing_chart import feasible_region
from bss_hpc.report.validation_chart import leave_out, predicted_well, validation
from bss_hpc.results import (
    coarse_words,
    design_words,
    fits,
    life_words,
    numerals,
    sizing_words,
    words,
)
from bss_hpc.results.explanation import surrogate_of
from bss_hpc.results.recorded import answered_job
from bss_hpc.results.result import result_of
from bss_hpc.store.files import replace_file
from bss_hpc.store.folder import REPORT
from bss_hpc.store.reading import Snapshot

MOST_FITS = 8  # the most fitted inputs that get a plot; the others have only their text


def write_report(run: Snapshot, path: Path | None = None) -> Path:
    """Write a run's report, and return its path.

    `path` may be a file or a folder, and is by default the run's folder.
    """
    path = path or run.folder
    path = path / REPORT if path.is_dir() else path
    replace_file(path, render(run).encode())
    return path


def render(run: Snapshot) -> str:
    """Return a run's report as HTML."""
    pages = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters.update(number=numerals.number, percent=numerals.percent, typeset=_typeset)
    of_studies = coarse_words, design_words, life_words, sizing_words
    for module in *of_studies, facts, fits, model, numerals, words:
        pages.globals[module.__name__.rpartition(".")[2]] = module
    with one_thread(), styled():
        return words.printable(pages.get_template("report.html.j2").render(_context(run)))


def _typeset(figures: str) -> Markup:
    """Return formatted numbers as HTML, with true minus signs and powers of ten.

    It is meant for numbers that this package wrote, not for a user's text.
    """
    text = re.sub(r"(?<![a-df-z])-(?=\d)", "−", str(escape(figures)))
    return Markup(re.sub(r"(?<=\d)e(−?\d+)", r"×10<sup>\1</sup>", text))


def figures(run: Snapshot) -> dict[str, Figure]:
    """Return the report's plots by name, each with its caption as the figure's label."""
    with one_thread(), styled():
        charts = _context(run)["charts"]
    for each in charts.values():
        each.figure.set_label(each.caption)
    return {name: each.figure for name, each in charts.items()}


def _context(run: Snapshot) -> dict[str, Any]:
    """Return the variables that the report's templates use."""
    record, journal = run.record, run.journal()
    result = result_of(record, run.calls, run.failed_calls, run.folder).to_dict()
    job = answered_job(record)
    surrogate = surrogate_of(job, record.outcome)
    learnt = leave_out(surrogate, record.job, record.ids) if surrogate else []
    fitted = list(fits.fitted(record.job))[:MOST_FITS]
    charts = {
        "curve": change_charts.design_curve(record.job, result),
        "region": feasible_region(record, result),
        "time": over_time(result),
        "evidence": moved(result),
        # A surrogate gives the figures of [time] and [given] only once, at the end.
        "convergence": None
        if job.life and surrogate
        else progress_charts.convergence(record, result),
        "tail": None if job.limits else progress_charts.tail(record, result),
        **{f"list {name}": each for name, each in list_charts(job, record.job, result).items()},
        "history": history_chart(job, record),
        "sensitivity": change_charts.sensitivity(result),
        "design": design(job, record, result, journal, surrogate) if record.names else None,
        "validation": validation(learnt) if learnt else None,
        "coarse": fine_against_coarse(job, record.outcome.coarse if record.outcome else None),
        "workers": progress_charts.workers(record),
        **{f"fit {name}": fit_chart(job, record.job, result, name) for name in fitted},
        **{
            f"pair {pair.parent} {pair.child}": pair_chart(pair, record.job, result)
            for pair in dependent_pairs(job)
        },
    }
    passed = record.outcome.passed if record.outcome else ()
    shown = assurance.shown(record.job, result, passed, predicted_well(learnt) if learnt else None)
    return {
        "run": run,
        "record": record,
        "result": result,
        "job": job,
        "name": run.folder.resolve().name,
        "charts": {name: each for name, each in charts.items() if each},
        "meaning": standing.meaning(run),
        "checks": [
            ("What the checks showed", shown),
            ("What they do not rule out", assurance.left_open(job, record.job, result)),
        ],
        "timing": facts.timing(record, journal),
        "inputs": ranges.input_rows(job) if record.names else [],
        "outputs": model.output_rows(job, journal),
        "fields": ranges.field_sentences(job),
        "median_of": partial(ranges.median_text, job),
        "failures": _failures(run, journal),
    }


def _failures(run: Snapshot, journal: list[Call]) -> list[Call]:
    """Return the first failed calls, from the journal or the checkpoint, whichever has more."""
    journalled = [call for call in journal if call.status == "failed"][:ERRORS_KEPT]
    return max(journalled, run.record.tally.failures, key=len)
