"""A result as plain text, which a terminal and a log file show alike."""

import shlex
import textwrap
from collections.abc import Sequence
from pathlib import Path

from bss_hpc.results import (
    coarse_words,
    design_words,
    fits,
    life_words,
    numerals,
    sizing_words,
    words,
)
from bss_hpc.results.fragility import fit_sentence
from bss_hpc.results.numerals import number, percent
from bss_hpc.results.words import Data, printable
from bss_hpc.store.record import Record

WIDTH = 96
MOST_INPUTS, MOST_MODES, MOST_LIMITS, MOST_ELEMENTS = 10, 4, 12, 3
MOST_TIMES = 10
MOST_COMPARED = 3  # the most modes in the table of FORM and SORM, whose cells are wide
MOST_CHANGES = 6  # the most rows of `sensitivity` that are shown


def summary(result: Data, record: Record) -> str:
    """Return the text that `bss-hpc run` prints for the data of a result."""
    parts = [_answer(result, record), *(wrapped(text, "Warning: ") for text in result["warnings"])]
    if result.get("curve"):
        rows = [
            [
                number(row["threshold"], 10),
                *numerals.with_interval(row["estimate"], row["interval"]),
            ]
            for row in result["curve"]
        ]
        parts.append(section("The tail", [["threshold", "probability", "95% interval"], *rows]))
    if (design := result.get("design")) and design.get("curve"):
        rows = [[design["name"], "probability", "95% interval", ""], *words.design_rows(result)]
        notes = words.design_notes(result) + _lines(fit_sentence(design))
        parts.append(section("Along the range", rows + [[note] for note in notes]))
    if sizing_words.is_sized(result):
        parts += _sizing(result, record)
    if (time := result.get("time")) and time["rows"]:
        rows = [[time["name"], *life_words.TIME_HEADER], *life_words.time_rows(result, MOST_TIMES)]
        parts.append(section("Over time (result.json has every row)", rows))
    if result.get("given", {}).get("inputs"):
        parts.append(section("The evidence", life_words.evidence_rows(result)))
        rows = [life_words.MOVED_HEADER, *life_words.moved_rows(result, MOST_CHANGES)]
        parts.append(section("Inputs that the evidence moved most", rows))
    if coarse := coarse_words.coarse_rows(result, record):
        parts.append(section("The coarse model", coarse))
    if result.get("limits"):
        parts.append(_limits(result, record))
    if result["importance"]:
        parts.append(_importance(result))
    if result["failure_modes"]:
        parts.append(_modes(result, record))
    for name in fits.fitted(record.job):
        parts.append(wrapped(fits.design_point(record.job, name, result["failure_modes"])))
    if any(mode.get("form") for mode in result["failure_modes"]):
        parts.append(_approximations(result, record))
    if result.get("sensitivity"):
        parts.append(_sensitivity(result, record))
    return printable("\n\n".join(filter(None, parts)))


def _sizing(result: Data, record: Record) -> list[str]:
    notes = [[each] for each in sizing_words.notes(result)]
    targets = [sizing_words.TARGETS_HEADER, *sizing_words.target_rows(result)]
    parts = [
        section("The design", sizing_words.value_rows(result, record.job) + notes),
        section("Its targets", targets),
    ]
    if active := sizing_words.active_rows(result):
        parts.append(section("Why it is no cheaper", [sizing_words.ACTIVE_HEADER, *active]))
    return parts


def section(title: str, rows: Sequence[Sequence[str]]) -> str:
    """Return a title above rows in aligned columns. A row's last cell may overrun its column."""
    widths = [
        max((len(row[k]) for row in rows if any(row[k + 1 :])), default=0)
        for k in range(max(map(len, rows)))
    ]
    lines = ("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n  ".join([title, *lines])


def wrapped(text: str, label: str = "") -> str:
    """Return the label and the text, wrapped to WIDTH with a hanging indent."""
    return textwrap.fill(
        label + text, WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


def quoted(path: Path | str) -> str:
    """Return a path, quoted so that it can be pasted into a shell command."""
    return printable(shlex.quote(f"./{path}" if str(path).startswith("-") else str(path)))


def command(name: str, path: Path | str) -> str:
    """Return the command line `bss-hpc name path`, ready to be pasted into a shell."""
    return f"bss-hpc {name} {quoted(path)}"


def report_hint(folder: Path) -> str:
    return f"For the plots and the full record: {command('report', folder)}"


def tell_hint(count: int, folder: Path) -> str:
    """Return what to do next in an external run that waits for the outputs of `count` points."""
    if not count:
        return "No point is open: ask again."
    waits = f"The run waits for {numerals.counted(count, 'point')}"
    return f"{waits}. Give the outputs with: {command('tell', folder)} FILE"


def _answer(result: Data, record: Record) -> str:
    rows = [
        [name, f"{value}  ({remark})" if remark else value]
        for name, value, remark in words.figures(result)
    ]
    if result["status"] in words.VERDICTS:
        rows.append(["Status", f"{result['status']}: {words.verdict(result, record)}"])
    settings = f"{result['method']}, seed {result['seed']}, batch {result['batch']}"
    remarks = "; ".join(filter(None, [words.calls(result), settings]))
    rows.append(["Calls", f"{result['calls']:,}  ({remarks})"])
    if "busy_share" in result:
        rows.append(["Workers", f"at work {percent(result['busy_share'])} of their time"])
    for name, text in words.assurances(result, record.job):
        first, *more = textwrap.wrap(text, WIDTH - 22, break_on_hyphens=False)
        rows += [[name, first], *(["", line] for line in more)]
    if version := record.versions.get("simulator"):
        rows.append(["Solver", textwrap.shorten(version, WIDTH - 22)])
    return section(words.heading(record.job), rows)


def _limits(result: Data, record: Record) -> str:
    rows = [["limit", "share", "probability", "95% interval", "fails if"]]
    found = words.limit_rows(result, record.job)
    for name, text, share, estimate, interval, _ in found[:MOST_LIMITS]:
        rows.append([name, f"{share:>5}", estimate, interval, text])
    if found[MOST_LIMITS:]:
        rows.append([f"{len(found) - MOST_LIMITS} more are in the report."])
    rows += [[f"{row[0]} is governed by {row[5]}"] for row in found[:MOST_LIMITS] if row[5]]
    notes = [[note] for note in words.limit_notes(result)]
    return section("Limits that cause the failure", rows + notes)


def _importance(result: Data) -> str:
    shown, rest = words.leading(result, MOST_INPUTS)
    rows = [
        [
            each["input"] if each is row else f"  {each['input']}",
            f"{percent(each['share']):>4}",
            words.direction(each),
        ]
        for row in shown
        for each in (row, *words.leading_elements(row, MOST_ELEMENTS))
    ]
    if rest:
        rows.append([f"{len(rest)} more", f"{percent(sum(row['share'] for row in rest)):>4}"])
    driven = "mean" if result["quantity"] == "mean" else "failure"
    return section(f"Inputs that drive the {driven}", rows)


def _modes(result: Data, record: Record) -> str:
    modes, total = result["failure_modes"][:MOST_MODES], len(result["failure_modes"])

    def cell(mode: Data, name: str) -> str:
        if not mode["point"]:
            return ""
        value = f"{words.value_at(mode, name, record)} {words.unit(record.job, name)}".strip()
        return (
            f"{value} ({words.sigma_at(mode, name):+z.1f} sd) {words.label_at(mode, name)}".strip()
        )

    names = words.leading_inputs(result, MOST_INPUTS)
    rows = [[name, *(cell(mode, name) for mode in modes)] for name in names]
    if any(mode.get("call") for mode in modes):
        rows.append(["(true call)", *(design_words.call_at(mode, record.job) for mode in modes)])
    if len(result.get("limits", [])) > 1:
        rows.insert(0, ["(limits)", *(words.limits_of(mode) for mode in modes)])
    title = "Most likely failure point (one mode)"
    if total > 1:
        title = f"Most likely point of each of {total} failure modes"
        title += f" (the largest {MOST_MODES} here)" if total > MOST_MODES else ""
        heads = (f"mode {k}: {percent(mode['share'])}" for k, mode in enumerate(modes, 1))
        rows.insert(0, ["", *heads])
    notes = words.mode_notes(result, record, MOST_MODES) + design_words.call_notes(result)
    if any(mode["point"] for mode in modes):
        notes.append("sd is the distance from the median in standard normal space.")
    return section(title, rows + [[note] for note in notes])


def _approximations(result: Data, record: Record) -> str:
    modes, title = result["failure_modes"][:MOST_COMPARED], "FORM and SORM, for comparison"
    if len(result["failure_modes"]) > MOST_COMPARED:
        title += f" (the largest {MOST_COMPARED} modes)"
    rows = [["", *(f"mode {k + 1}" for k in range(len(modes)))]] if modes[1:] else []
    for key, label in ("probability", "this run"), ("form", "FORM"), ("sorm", "SORM"):
        rows.append([label, *(design_words.approximation(mode, key) for mode in modes)])
    factored = [name for name, stated in record.job["inputs"].items() if "characteristic" in stated]
    for name in factored[:MOST_INPUTS]:
        rows.append([f"partial factor of {name}", *(design_words.factor(m, name) for m in modes)])
    notes = [[line] for note in design_words.far_notes(result) for line in _lines(note)]
    return section(title, rows + notes)


def _sensitivity(result: Data, record: Record) -> str:
    rows = [["", "derivative of ln p", "95% interval", "to halve p, about"]]
    rows += design_words.leading_changes(result, record.job, MOST_CHANGES)
    rows = rows if rows[1:] else [["No effect is larger than its sampling error."]]
    notes = [[line] for note in design_words.left_out(result) for line in _lines(note)]
    return section("What changes the probability most", rows + notes)


def _lines(note: str) -> list[str]:
    return textwrap.wrap(note, WIDTH - 2)
