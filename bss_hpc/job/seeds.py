"""Refuses what a surrogate method cannot do for a simulator that has a seed."""

from collections.abc import Mapping

from bss_hpc.job.inputs import Statement
from bss_hpc.job.mistakes import Mistakes
from bss_hpc.job.tables import DesignTable, Estimate, MethodTable, SimulatorTable
from bss_hpc.methods import METHODS


def check_seeds(
    inputs: Mapping[str, Statement],
    simulator: SimulatorTable,
    estimate: Estimate,
    design: DesignTable | None,
    has_life: bool,
    method: MethodTable,
    mistakes: Mistakes,
) -> None:
    """Add a mistake for each key that does not go with the model of a seed's scatter."""
    kinds = {name: each.get("distribution") for name, each in inputs.items()}
    seeds = [name for name, kind in kinds.items() if kind == "seed"]
    if not seeds or not METHODS[method.name].surrogate:
        return
    if simulator.noise == "remove" or method.options.get("published"):
        if set(kinds.values()) <= {"seed", "constant"}:
            key = "simulator.noise" if simulator.noise == "remove" else "method.published"
            mistakes.add(key, f"only the seed {seeds[0]} is random, so nothing is left to learn")
        return
    cause = f"with the seed {seeds[0]}, {method.name}"
    if estimate.quantity == "tail-mean":
        mistakes.add("method.name", f"{cause} cannot estimate a tail mean; use moving-particles")
    if has_life:
        mistakes.add("method.name", f"{cause} cannot follow [time] or [given]; use importance")
    if method.is_eager:
        mistakes.add("method.schedule", f"{cause} works in rounds; remove this key")
    if design and design.target is not None:
        mistakes.add(
            "design.target",
            f"{cause} cannot search for a value; remove this key, and read it from the curve",
        )
