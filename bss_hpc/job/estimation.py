"""Reads the tables [estimate] and [method]: what is asked, and how it is to be answered."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from bss_hpc.core.problem import DEFAULT_ACCURACY
from bss_hpc.job import values
from bss_hpc.job.keys import known_keys, readers, validate
from bss_hpc.job.mistakes import Mistakes
from bss_hpc.job.tables import Estimate, MethodTable, SimulatorTable
from bss_hpc.methods import METHODS, QUANTITIES, Between, Entry, Option

EXAMPLES = {
    "side": 'side = "above" or side = "below"',
    "threshold": "threshold = 0.02, or a list",
    "probability": "probability = 1e-7",
}


def read_estimate(table: Any, has_limits: bool, mistakes: Mistakes) -> tuple[Estimate, bool]:
    """Return the table [estimate], and whether its quantity could be read."""
    if table is None and not has_limits:
        needs = "a table [estimate], with side and threshold, or a table [limits]"
        mistakes.add("estimate", f"the job needs {needs}")
        return Estimate(), False
    entries, complete = known_keys(table or {}, readers(Estimate), "estimate", mistakes)
    good = validate(readers(Estimate), entries, "estimate", mistakes)
    estimate = Estimate(**good)
    if "quantity" in entries and "quantity" not in good:
        return estimate, False
    quantity, asked = estimate.quantity, QUANTITIES[estimate.quantity]
    if has_limits:
        keys = [key for key in (*EXAMPLES, "output") if key in entries]
        for key in keys if quantity == "probability" else ["quantity"]:
            mistakes.add(
                f"estimate.{key}",
                "[limits] ask for the probability of their event; remove this key, or remove "
                '[limits] and name the quantity, as in output = "max(stress)"',
            )
        return Estimate(event=estimate.event), True
    if "event" in entries:
        mistakes.add("estimate.event", "it joins the names of [limits], and the job has none")
    for key, example in EXAMPLES.items():
        if key in asked.keys and key not in entries and complete:
            mistakes.add(f"estimate.{key}", f"a {quantity} needs it; add {example}")
        elif key not in asked.keys and key in entries:
            other = " or ".join(
                f'"{name}"' for name, each in QUANTITIES.items() if key in each.keys
            )
            mistakes.add(
                f"estimate.{key}",
                f"a {quantity} does not use it; remove it, or set quantity = {other}",
            )
    if (
        "threshold" in asked.keys
        and isinstance(estimate.threshold, tuple)
        and not asked.takes_lists
    ):
        mistakes.add("estimate.threshold", f"a {quantity} takes one number, not a list")
    return estimate, True


def read_method(table: Any, estimate: Estimate | None, mistakes: Mistakes) -> MethodTable:
    """Return the table [method], with its defaults filled in.

    `estimate` is None if that table has too many mistakes to check the method against it.
    """
    own_keys = {key: None for entry in METHODS.values() for key in entry.options}
    entries, _ = known_keys(table, [*readers(MethodTable), *own_keys], "method", mistakes)
    own = {key: entries.pop(key) for key in own_keys if key in entries}
    good = validate(readers(MethodTable), entries, "method", mistakes)
    method = MethodTable(**good)
    if "name" not in good and ("name" in entries or estimate is None):
        return method
    name = (
        method.name
        if "name" in entries or not estimate
        else QUANTITIES[estimate.quantity].default_method
    )
    entry = METHODS[name]
    if estimate is not None:
        _check_fit(name, estimate, mistakes)
    if method.particles is not None and method.particles < entry.least_particles:
        mistakes.add(
            "method.particles",
            f"{method.particles} are too few; {name} needs at least {entry.least_particles}",
        )
    for key in "evaluations", "reach":
        if key in entries and not entry.surrogate:
            _refuse(key, name, lambda other: other.surrogate, mistakes)
    runs_once = method.particles is not None and not entry.surrogate
    for key in [key for key in own if key not in entry.options]:
        _refuse(key, name, lambda other: key in other.options, mistakes)  # noqa: B023
        del own[key]
    checks = {key: option_reader(option) for key, option in entry.options.items()}
    own = validate(checks, own, "method", mistakes)
    if "kappa" in own and own.get("criterion") not in ("ranjan", "bichon"):
        mistakes.add("method.kappa", 'only criterion = "ranjan" or "bichon" uses it; remove it')
    if own.get("published") and own.get("schedule") == "eager":
        mistakes.add("method.schedule", "the published methods work in rounds; remove this key")
    usual_calls = entry.published_calls if own.get("published") else 0
    return replace(
        method,
        name=name,
        accuracy=method.accuracy or (None if runs_once else DEFAULT_ACCURACY),
        max_calls=method.max_calls or usual_calls or entry.max_calls,
        own_keys=tuple(own.items()),
    )


def check_noise(noise: str | None, method: MethodTable, mistakes: Mistakes) -> None:
    """Add a mistake if the job asks a method without a surrogate to remove noise."""
    if noise == "remove" and not METHODS[method.name].surrogate:
        mistakes.add(
            "simulator.noise",
            f"{method.name} takes each output as it comes, so it cannot remove noise; write "
            f'"include", or use {_methods(lambda entry: entry.surrogate)}',
        )


def check_means(simulator: SimulatorTable, estimate: Estimate, mistakes: Mistakes) -> None:
    """Add a mistake for each key of [simulator] that does not go with a mean or a tail mean."""
    if simulator.on_error == "event" and estimate.quantity == "mean":
        mistakes.add("simulator.on_error", 'a mean has no event; use "stop" or "skip"')
    if simulator.on_error == "event" and estimate.quantity == "tail-mean":
        mistakes.add(
            "simulator.on_error", 'a failed call has no output to average; use "stop" or "skip"'
        )
    if simulator.noise == "remove" and estimate.quantity == "tail-mean":
        mistakes.add(
            "simulator.noise", 'a tail mean is measured by calls as they come; use "include"'
        )


def check_external(method: MethodTable, mistakes: Mistakes) -> None:
    """Add a mistake if the method cannot work with an external simulator."""
    if method.is_eager:
        mistakes.add("method.schedule", "ask and tell work in rounds; remove this key")
    if not METHODS[method.name].surrogate:
        mistakes.add(
            "simulator.external",
            f"{method.name} takes thousands of calls, too many to ask and tell; under [method] "
            f"name one of {_methods(lambda entry: entry.surrogate)}",
        )


def _methods(test: Callable[[Entry], bool]) -> str:
    """Return the names of the methods that pass the test, joined by commas."""
    return ", ".join(name for name, entry in METHODS.items() if test(entry))


def _refuse(key: str, name: str, uses: Callable[[Entry], bool], mistakes: Mistakes) -> None:
    """Add a mistake for a key that the method `name` does not use."""
    mistakes.add(f"method.{key}", f"{name} does not use it; remove it, or use {_methods(uses)}")


def _check_fit(name: str, estimate: Estimate, mistakes: Mistakes) -> None:
    """Add a mistake if the method `name` cannot estimate what the job asks for."""
    if estimate.quantity not in METHODS[name].quantities:
        able = _methods(lambda entry: estimate.quantity in entry.quantities)
        mistakes.add("method.name", f"{name} does not estimate a {estimate.quantity}; use {able}")
    elif len(estimate.thresholds) > 1 and not METHODS[name].curves:
        able = _methods(lambda entry: entry.curves)
        mistakes.add("estimate.threshold", f"{name} takes one threshold; for a list, use {able}")


def option_reader(option: Option) -> Callable[[Any], Any]:
    """Return the reader that checks the value of one of a method's own keys."""
    if isinstance(option, tuple):
        return values.choice(*option)
    if isinstance(option, Between):
        return values.between(option.least, option.most)
    return values.whole(option[0], option[-1]) if isinstance(option, range) else values.truth
