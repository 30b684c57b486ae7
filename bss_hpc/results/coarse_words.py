"""The text about a coarse model that the terminal's summary and the report share."""

from bss_hpc.results.numerals import number, percent
from bss_hpc.results.words import Data
from bss_hpc.store.record import Record


def coarse_rows(result: Data, record: Record) -> list[tuple[str, str]]:
    """Return what the coarse model cost, gave and saved, each with its label."""
    figures = record.outcome.coarse if record.outcome else None
    if figures is None:
        return [("Its calls", f"{result['coarse_calls']:,}")] if "coarse_calls" in result else []
    is_stated = "cost" in record.job["simulator"]["coarse"]
    each = f"each {'stated' if is_stated else 'measured'} at {number(figures.cost)} of a fine call"
    rows = [
        ("Its calls", f"{result['coarse_calls']:,}, {each}"),
        ("Cost", f"that of {number(result['cost'], 3)} fine calls, for both models"),
    ]
    if (alone := result["coarse_estimate"]) is not None:
        is_ratio = result["quantity"] == "probability" and result["estimate"]
        ratio = f", {number(alone / result['estimate'], 2)} times the answer" if is_ratio else ""
        rows.append(("By itself", f"it would have given {number(alone, 3)}{ratio}"))
    if figures.calls_alone and result["cost"] < figures.calls_alone:
        saved = percent(1 - result["cost"] / figures.calls_alone)
        alone = f"{figures.calls_alone:,} calls"
        text = f"about {saved}, if a fine run takes the {alone} of the coarse one"
        rows.append(("Saved", text))
    probes = (
        "coarse calls, on the assumption of same_modes" if figures.made_probes else "fine calls"
    )
    return [*rows, ("Probes", probes)]
