"""Text about the cheapest design, for the summary, the report and `check`."""

from bss_hpc.results.numerals import number, percent, probability_cells
from bss_hpc.results.words import Data, one_line, varied_unit

TARGETS_HEADER = ["of", "target", "probability", "95% interval"]
ACTIVE_HEADER = ["what holds the design", "easing it saves"]


def is_sized(result: Data) -> bool:
    """Return whether the result has a design that a search has found."""
    return bool((result.get("design") or {}).get("values"))


def value_rows(result: Data, job: Data) -> list[list[str]]:
    """Return a table of the design, beside the one with tenfold smaller targets if there is one."""
    design = result["design"]
    designs = [design, *filter(None, [design["safer"]])]
    rows = [["", "this design", "tenfold safer (not checked)"][: 1 + len(designs)]]
    for name in design["values"]:
        unit = varied_unit(job, name)
        rows.append(
            [name, *(f"{number(each['values'][name], 5)} {unit}".strip() for each in designs)]
        )
    costs = [number(each["cost"], 5) for each in designs]
    if design["safer"] and design["cost"]:
        costs[1] += f" ({percent(design['safer']['cost'] / design['cost'] - 1).lstrip('-')} more)"
    return [*rows, ["cost", *costs]]


def notes(result: Data) -> list[str]:
    """Return a sentence if there is a design, but none with tenfold smaller targets."""
    if result["design"]["feasible"] and not result["design"]["safer"]:
        return ["No design in the ranges seems to be tenfold safer."]
    return []


def target_rows(result: Data) -> list[list[str]]:
    """Return a row for each target, with the probability at the design."""
    rows = []
    for row in result["design"]["targets"]:
        own = probability_cells(row["estimate"], row["interval"])
        rows.append([row["limit"] or "the event", number(row["target"], 5), *own])
    return rows


def active_rows(result: Data) -> list[list[str]]:
    """Return a row for each target, rule and bound that holds the design."""
    rows = []
    for row in result["design"]["active"]:
        name, slope = row["name"], row["derivative"]
        saving = "" if slope is None else number(abs(slope), 2)
        if row["kind"] == "target":
            name = f"the target of {'the event' if name == 'event' else name}"
            saving = saving and f"{number(-0.693 * slope, 2)} if it is doubled"
        elif row["kind"] == "bound":
            name, saving = (
                f"{name} at its bound, {number(row['value'], 10)}",
                saving and f"{saving} per unit",
            )
        else:
            name, saving = one_line(name), saving and f"{saving} per unit"
        rows.append([name, saving])
    return rows


def asked_rows(job: Data) -> list[list[str]]:
    """Return a table of what a job asks of its design."""
    asked, rows = job["design"], []
    for name, own in asked["vary"].items():
        if isinstance(own, dict):
            span = "one of " + ", ".join(number(each, 10) for each in own["values"])
        else:
            span = " to ".join(number(each, 10) for each in own)
        rows.append([name, f"{span} {varied_unit(job, name)}".strip()])
    rows += [["keeps", one_line(each)] for each in asked.get("constraints", [])]
    targets = (
        asked["target"] if isinstance(asked["target"], dict) else {"the event": asked["target"]}
    )
    return rows + [["target", f"{number(each, 10)} for {name}"] for name, each in targets.items()]
