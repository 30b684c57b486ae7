"""The report's tables of plain facts. A row is a name and its text."""

import math
import statistics
from copy import deepcopy
from datetime import UTC, datetime

import tomli_w

from bss_hpc.core.calls import Call
from bss_hpc.core.event import OUTPUT
from bss_hpc.core.spelling import listed
from bss_hpc.job import Job
from bss_hpc.methods import FREE_MODEL, METHODS, answered_by
from bss_hpc.report import model
from bss_hpc.results import fits, words
from bss_hpc.results.numerals import counted, duration, number, percent
from bss_hpc.results.result import DETAIL_ALIASES
from bss_hpc.results.words import Data
from bss_hpc.store.record import Record

Rows = list[tuple[str, str]]

HELD = "an array, which the run folder holds"
# On the first page: the most fitted inputs described, and the most characters of derived formulas.
SHOWN_FITS, LONGEST_ROW = 2, 240
POLICIES = {
    "stop": "A failed call stops the run.",
    "event": "A failed call counts as the rare event.",
    "skip": "A failed call's outcome is taken as unknown.",
}


def grounds(job: Job, record: Record, result: Data) -> Rows:
    """Return the first page's rows: what the answer rests on, and what drives the failure."""
    method = record.job["method"]
    entry = METHODS[answered_by(method["name"], result["details"])]
    title = entry.title
    basis = "a surrogate of the simulator" if entry.surrogate else "the simulator"
    if result["details"].get(FREE_MODEL) == "history":
        title, basis = "Subset simulation", "a learnt linear response that true calls correct"
    elif result["details"].get(FREE_MODEL) == "coarse":
        title, basis = "Subset simulation", "the coarse model, which fine calls correct"
    reached = "not known" if result["cov"] is None else percent(result["cov"])
    target = f"{number(100 * method['accuracy'])}%" if "accuracy" in method else "none"
    spent = f"{result['calls']:,} of at most {method['max_calls']:,}"
    rows = [
        ("Method", f"{title}, on {basis}"),
        ("Accuracy", f"Coefficient of variation {reached}; target {target}"),
        ("Simulator calls", "; ".join(filter(None, [spent, words.calls(result)]))),
        ("Solver", model.solver(record)),
    ]
    if (outputs := [words.with_unit(record.job, name) for name in job.event.outputs]) != [OUTPUT]:
        rows.append(("Outputs", listed(outputs, 8)))
    if derived := [f"{name} = {words.one_line(text)}" for name, text in job.derived.items()]:
        text = "; ".join(derived)
        rows.append(("Derived", text if len(text) <= LONGEST_ROW else listed(list(job.derived), 8)))
    if noise := dict(words.assurances(result, record.job)).get("Noise"):
        rows.append(("Noise", noise[0].upper() + noise[1:]))
    if drivers := [row for row in result["importance"][:3] if row["share"] >= 0.05]:
        named = (f"{r['input']} {words.direction(r)} ({percent(r['share'])})" for r in drivers)
        others = ", and others" if sum(row["share"] for row in drivers) < 0.85 else ""
        rows.append(("Driven by", ", ".join(named) + others))
    if modes := result["failure_modes"]:
        shares = ", ".join(percent(mode["share"]) for mode in modes)
        rows.append(
            ("Failure modes", f"{len(modes)}, with shares of {shares}" if modes[1:] else "One")
        )
    places = [fits.design_point(record.job, name, modes) for name in fits.fitted(record.job)]
    if any(places):
        more = " The other fits follow the inputs." if len(places) > SHOWN_FITS else ""
        places.sort(key=lambda text: text.endswith(fits.WITHIN))
        rows.append(("Fitted inputs", " ".join(places[:SHOWN_FITS]) + more))
    return rows


def alpha(mode: Data, name: str) -> str:
    """Return an input's α in a mode as text. For a list, it is the norm of the elements' α."""
    own = (mode["alpha"] or {}).get(name)
    if isinstance(own, list):
        return f"{math.hypot(*own):.2f}"
    return "none" if own is None else f"{own:+z.2f}"


def called(job: Data, modes: list[Data]) -> Rows:
    """Return a row with the named outputs of the call at each mode's design point."""

    def shown(name: str, value: float | list[float]) -> str:
        ends = [min(value), max(value)] if isinstance(value, list) else [value]
        return f"{name} {' to '.join(map(number, ends))} {words.unit(job, name)}".strip()

    rows = []
    for k, mode in enumerate(modes, 1):
        outputs = (mode.get("call") or {}).get("outputs", {})
        if outputs.keys() - {OUTPUT}:
            label = f"Outputs at mode {k}" if modes[1:] else "Outputs there"
            rows.append((label, listed([shown(*each) for each in outputs.items()], 12)))
    return rows


def timing(record: Record, journal: list[Call]) -> Rows:
    """Return the rows on the wall time, the workers and the durations of calls."""
    if record.job["simulator"].get("external"):
        return [("Workers", "None: the calls were made elsewhere, and their outputs were told")]
    rows = [
        ("Wall time", f"{duration(record.seconds)}, in {counted(record.starts, 'start')}"),
        ("Workers", f"{max(len(record.busy), 1):,}, with a batch of {record.batch:,}"),
    ]
    if record.busy_share is not None:
        rows.append(("At work", f"{percent(record.busy_share)} of their time"))
    if seconds := [call.seconds for call in journal]:
        usual, longest = duration(statistics.median(seconds)), duration(max(seconds))
        rows.append(("A call", f"{usual} at the median, and {longest} at most"))
    return [*rows, ("Saving", duration(record.saving_seconds))]


def provenance(record: Record, result: Data) -> Rows:
    """Return the rows that identify the job, the software and the simulator of a run."""
    details = [
        f"{key.replace('_', ' ')} {number(value) if isinstance(value, float) else value}"
        for key, value in result["details"].items()
        if value is not None and key not in DETAIL_ALIASES.get(result["method"], ())
    ]
    rows = [
        ("Job file", record.job_path or "None: the job was built in Python"),
        ("Started", moment(record.started)),
        ("Versions", ", ".join(f"{name} {version}" for name, version in record.versions.items())),
        ("Simulator's fingerprint", record.fingerprint[:16]),
    ]
    return rows + ([("The method's figures", ", ".join(details))] if details else [])


def moment(seconds: float) -> str:
    """Return a Unix time as a date and time in UTC."""
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M UTC")


def job_text(record: Record) -> str:
    """Return the job file as it was written or, for a job built in Python, its tables as TOML."""
    if record.job_text is not None:
        return record.job_text.strip()
    tables = {k: v for k, v in record.job.items() if v and (record.names or k != "inputs")}
    tables = deepcopy(tables)
    for each in tables.get("inputs", {}).values():
        if (field := each.get("field")) and not isinstance(field["points"], str):
            field["points"] = field["points"].get("file", HELD)
        if data := each.get("data"):
            each |= {"data": data.get("file", HELD)} | {
                k: data[k] for k in data.keys() & {"column"}
            }
        if table := each.pop("table", None):
            each["distribution"] = table["of"]
    return tomli_w.dumps(tables, multiline_strings=True).strip()
