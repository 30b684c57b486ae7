"""Text on what a run has assumed about the scatter of the output."""

from collections.abc import Mapping
from typing import Any

from bss_hpc.results.numerals import number, percent


def scatter_text(details: Mapping[str, Any]) -> str:
    """Return which law the scatter was given and how far out failures lie, or "" if it has none."""
    if "scatter_law" not in details:
        return ""
    text = f"its law is {details['scatter_law']}"
    if "scatter_seen" not in details:
        return text
    return (
        f"{text}. It reaches {number(details['scatter_skew'], 2)} times as far towards failure as "
        f"away from it. A typical failure has a scatter of {details['scatter_at_failure']:z.1f} "
        f"sd, the calls have shown up to {details['scatter_seen']:.1f} sd, and "
        f"{percent(details['beyond_seen_scatter'])} of the failures lie beyond that. Outliers "
        "so rare that no call has shown one may be missing from the interval"
    )
