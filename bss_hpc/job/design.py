"""Reads and checks the table [design], and builds the inputs' space that spans its range."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Event
from bss_hpc.core.spelling import listed, quote, suggest
from bss_hpc.core.sweep import END, Sweep
from bss_hpc.core.text import composed
from bss_hpc.inputs import InputSpace
from bss_hpc.inputs.marginals import Discrete, Marginal
from bss_hpc.inputs.varied import Ramp, VariedSpace
from bss_hpc.job.dependence import check_parameters
from bss_hpc.job.inputs import (
    TRUNCATION,
    Statement,
    build_space,
    expressions_of,
    marginal_of,
    parameters_of,
)
from bss_hpc.job.keys import known_keys, readers, validate
from bss_hpc.job.mistakes import Mistakes, fold
from bss_hpc.job.tables import Correlation, DesignTable, Estimate, MethodTable, Statements
from bss_hpc.methods import METHODS

EXAMPLES = {
    "vary": 'vary = "height" or vary = "load.mean"',
    "range": "range = [150, 260], or values = [150, 200, 260]",
}
SPREADS = ("std", "cov")
# The methods whose one surrogate serves every design.
SEARCHING_METHODS = [name for name, entry in METHODS.items() if entry.surrogate and entry.curves]
TRIED = 33  # the distribution must exist at this many design values along the range
# How much the copula may change along the range. This moves a probability of 1e-6 by about 1%.
SAME_COPULA = 1e-3


def read_design(table: Any, inputs: Statements, mistakes: Mistakes) -> DesignTable | None:
    """Return the table [design], or None if it or the input that it varies has a mistake."""
    before = len(mistakes)
    entries, complete = known_keys(table, readers(DesignTable), "design", mistakes)
    good = validate(readers(DesignTable), entries, "design", mistakes)
    for key in EXAMPLES:
        if key not in entries and complete and not (key == "range" and "values" in entries):
            mistakes.add(f"design.{key}", f"it is missing; add {EXAMPLES[key]}")
    if "values" in entries and "range" in entries:
        mistakes.add("design.values", "give values or range, not both")
    elif "values" in entries and "target" in entries:
        mistakes.add("design.target", "it is met between the values too; give a range instead")
    if "fit" in good and "target" in entries:
        mistakes.add("design.fit", "with a target, most of the curve is only rough; remove one")
    elif "fit" in good and min(good.get("values") or good.get("range") or [1]) <= 0:
        mistakes.add("design.fit", "a lognormal curve needs design values that are all above 0")
    if "vary" in good and inputs:
        with mistakes.at("design.vary"):
            good["vary"] = spelt(good["vary"], inputs)
    if len(mistakes) > before or not inputs.get(good["vary"].partition(".")[0]):
        return None
    return DesignTable(**good)


def check_question(estimate: Estimate, mistakes: Mistakes) -> bool:
    """Add a mistake unless the job asks for one probability. Return whether it asks for any."""
    if estimate.quantity != "probability":
        mistakes.add("estimate.quantity", "[design] is about a probability; remove one of the two")
    if len(estimate.thresholds) > 1:
        mistakes.add("estimate.threshold", "[design] takes one threshold, not a list")
    return estimate.quantity == "probability"


def check_design(
    design: DesignTable,
    inputs: Statements,
    estimate: Estimate,
    method: MethodTable,
    mistakes: Mistakes,
) -> None:
    """Add a mistake wherever [design] does not go with [estimate] or [method]."""
    cannot_search = check_question(estimate, mistakes) and method.name not in SEARCHING_METHODS
    able = listed(SEARCHING_METHODS)
    if cannot_search and METHODS[method.name].surrogate:
        mistakes.add("method.name", f"{method.name} cannot follow a [design]; use {able}")
    elif cannot_search and design.target is not None:
        mistakes.add(
            "design.target",
            f"{method.name} makes one run for each value, and cannot search for the one that meets "
            f"a target; remove this key, or use {able}",
        )
    own, (lower, upper) = own_value(design.vary, inputs), design.ends
    if design.range and design.target is None and not lower <= own <= upper:
        mistakes.add(
            "design.range",
            f"without a target the answer is for the job's own {design.vary}, {own:g}, which lies "
            "outside; widen the range, or change that value",
        )


def check_range(
    design: DesignTable,
    inputs: Statements,
    correlation: Correlation | None,
    mistakes: Mistakes,
    where: str | None = None,
) -> None:
    """Add a mistake, at `where` or the range's key, unless the varied input is valid all along."""
    owner, _, key = design.vary.partition(".")
    lower, upper = design.ends
    with mistakes.at(where or ("design.values" if design.values else "design.range")):
        if key == "mean" and "cov" in inputs[owner] and lower <= 0 <= upper:
            raise ValueError(f"{owner} has a cov, which means nothing when the mean is 0; give std")
        laws = []
        for value in Ramp(lower, upper).from_normal(np.linspace(-END, END, TRIED)).tolist():
            try:
                laws.append(_law(inputs, owner, {design.vary: value}))
            except ValueError as error:
                raise ValueError(f"at {design.vary} = {value:g}, {error}") from None
        if isinstance(laws[0], Discrete):
            raise ValueError(f"{owner} is discrete, and only a continuous input can be varied")
        if correlation and all(inputs.values()) and owner in correlation.inputs:
            _check_copula(design, inputs, correlation)


def check_conditionals(space: VariedSpace, positions: Array | None, mistakes: Mistakes) -> None:
    """Add a mistake if some design takes the parameters of an input out of their range."""
    if positions is None:
        positions = np.linspace([-END] * len(space.axes), END, TRIED)
    for position in positions[:TRIED] if space.dependence.conditionals or space.axes[1:] else ():
        pairs = zip(space.ramps.items(), position, strict=True)
        named = ", ".join(f"{name} = {ramp.value(own):g}" for (name, ramp), own in pairs)
        if mistakes:
            return
        try:
            check_parameters(space.at(position), mistakes, f"with {named} under [design], ")
        except ValueError as error:
            mistakes.add("design.vary", f"at {named}, {error}")


def check_use(varied: Iterable[str], event: Event, space: InputSpace, mistakes: Mistakes) -> None:
    """Add a mistake for each varied input on which the event is known not to depend."""
    reads = [event.used_inputs, *(event.reads.get(name, event.seen) for name in event.outputs)]
    family = space.dependence.with_ancestors
    for owner in dict.fromkeys(name.partition(".")[0] for name in varied):
        if all(each is not None and owner not in family(each) for each in reads):
            mistakes.add("design.vary", f"neither the simulator nor the event uses {owner}")


def own_value(vary: str, inputs: Statements) -> float:
    """Return the value that the job itself states for the varied constant or parameter."""
    owner, _, key = vary.partition(".")
    stated = parameters_of(inputs[owner])
    if key in SPREADS and key not in stated:
        size = abs(stated["mean"])
        return float(stated["cov"] * size if key == "std" else stated["std"] / size)
    return float(stated[key or "value"])


def inputs_at(vary: str, inputs: Statements, value: float) -> dict[str, Statement]:
    """Return the inputs' statements, with the varied constant or parameter set to `value`.

    When a mean is varied, whichever of std and cov is stated stays fixed.
    """
    owner, _, key = vary.partition(".")
    kept = {k: v for k, v in inputs[owner].items() if not (key in SPREADS and k in SPREADS)}
    return {name: dict(each) for name, each in inputs.items()} | {
        owner: kept | {key or "value": value}
    }


def varied_space(
    variables: Iterable[DesignTable], inputs: Statements, base: InputSpace, has_catalogues: bool
) -> VariedSpace:
    """Return the inputs' space `base`, with one more coordinate for each design variable."""
    ramps = {
        each.vary: Ramp(*each.ends, each.values if has_catalogues else ()) for each in variables
    }
    owners = {name.partition(".")[0] for name in ramps}
    return VariedSpace(base, ramps, partial(_law, {name: dict(inputs[name]) for name in owners}))


def sweep_of(design: DesignTable, inputs: Statements, space: VariedSpace) -> Sweep:
    """Return the [design] in the form that a method takes.

    If it lists values, the one nearest to the job's own stands for that.
    """
    own = own_value(design.vary, inputs)
    own = min(design.values, key=lambda each: abs(each - own), default=own)
    return Sweep(
        space, space.position(own), design.target, tuple(map(space.position, design.values))
    )


def _law(inputs: Statements, owner: str, design: Mapping[str, float]) -> Marginal:
    """Return the marginal of a varied input, given the values of the design variables."""
    inputs = {owner: inputs[owner]}
    for name in (each for each in design if each.partition(".")[0] == owner):
        inputs = inputs_at(name, inputs, design[name])
    return marginal_of(inputs[owner])


def spelt(vary: str, inputs: Statements) -> str:
    """Return `vary` as "input" or "input.parameter", spelt as in the input's statement.

    Raise ValueError if it names nothing that can be varied.
    """
    owner, _, key = (part.strip() for part in composed(vary).partition("."))
    if owner not in inputs:
        raise ValueError(f"{quote(owner)} is not in [inputs]; {suggest(owner, inputs)}")
    stated, key = inputs[owner], fold(key)
    if not stated or (stated["distribution"] == "constant" and key in ("", "value")):
        return owner
    if stated["distribution"] == "constant":
        raise ValueError(f'{owner} is a constant, which has no {key}; write vary = "{owner}"')
    if stated.keys() & {"field", "data"} or stated["distribution"] == "discrete":
        kind = "a field" if "field" in stated else "fitted" if "data" in stated else "discrete"
        raise ValueError(f"{owner} is {kind}; vary a constant that scales it or is added to it")
    if expressions_of(stated):
        raise ValueError(f"{owner} has an expression; vary a constant that its parameters use")
    stated = parameters_of(stated)
    if not (keys := [name for name, each in stated.items() if isinstance(each, float)]):
        raise ValueError(f"{owner} has no parameter; vary a constant that scales it")
    if stated.keys() & SPREADS and stated.get("mean"):
        keys += [name for name in SPREADS if name not in keys]
    key = key if key in keys else {**TRUNCATION, "loc": "location"}.get(key, key)
    if key not in keys:
        cause = f"does not state {quote(key)}" if key else "is uncertain"
        choices = ", ".join(f'"{owner}.{name}"' for name in keys)
        raise ValueError(f"{owner} {cause}; vary one of its parameters: {choices}")
    return f"{owner}.{key}"


def _check_copula(design: DesignTable, inputs: Statements, correlation: Correlation | None) -> None:
    """Raise ValueError if the copula is not the same at both ends and at the job's own value."""
    assert correlation is not None
    paired = set(correlation.inputs)
    factors = []
    for value in (own_value(design.vary, inputs), *design.ends):
        stated = {n: s for n, s in inputs_at(design.vary, inputs, value).items() if n in paired}
        marginals = {name: marginal_of(each) for name, each in stated.items()}
        factors.append(build_space(stated, marginals, correlation, Mistakes()).factor)
    if factors[0] is not None and not all(
        each is not None and np.allclose(each, factors[0], 0, SAME_COPULA) for each in factors
    ):
        raise ValueError(
            f"{design.vary} changes the shape of a correlated input, and so the meaning of a "
            'Pearson correlation; write kind = "spearman" under [correlation]'
        )
