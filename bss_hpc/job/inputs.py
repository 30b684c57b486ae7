"""Reads the table [inputs], and builds the inputs' space."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from bss_hpc.core.layout import Expansion, Layout
from bss_hpc.core.spelling import closest, offer, quote, slip
from bss_hpc.core.text import composed
from bss_hpc.inputs import InputSpace
from bss_hpc.inputs.correlation import CorrelationError, copula_matrix
from bss_hpc.inputs.dependence import Dependence
from bss_hpc.inputs.families import (
    FAMILIES,
    LISTS,
    MOMENTS,
    SCIPY,
    TABULATED,
    Family,
    build_marginal,
    family_of,
)
from bss_hpc.inputs.marginals import Constant, Marginal, Normal
from bss_hpc.job import values
from bss_hpc.job.copulas import read_copula
from bss_hpc.job.hints import DISTRIBUTIONS, convention, parameter_hint
from bss_hpc.job.keys import known_keys
from bss_hpc.job.lists import LABELS, LIST_KEYS, build_field, read_field
from bss_hpc.job.mistakes import Mistakes, fold
from bss_hpc.job.objects import is_law, restate
from bss_hpc.job.observations import DATA_KEYS, FITS, FREE, fitted, read_data
from bss_hpc.job.tables import Correlation

MAX_INPUTS = 2000
EXPORT_COLUMNS = ("output", "status")
SEED_KEYS = ("distribution", "count")
TRUNCATION = {"lower": "truncate_lower", "upper": "truncate_upper"}
SPELLINGS = {re.sub("-", "", name): name for name in FAMILIES} | {
    "gaussian": "normal",
    "gumbelmax": "gumbel",
    "fréchet": "frechet",
    "studentt": "student",
}

# One input as the job states it: "distribution" and its parameters. It may also have the keys of
# LABELS, "data", "fit", "copula", and either "count" or "field". A parameter that is text is an
# expression, except for the `location` of a fitted input. The times of [time] are a constant list,
# whose statement has their values as "elements".
Statement = dict[str, Any]


def read_inputs(
    table: Any, folder: Path, mistakes: Mistakes
) -> tuple[dict[str, Statement], dict[str, Marginal]]:
    """Return each input's statement, and the marginals of the valid inputs with no expression.

    The statement of an input with a mistake is empty.
    """
    if not isinstance(table, Mapping) or not table:
        example = 'load = { distribution = "normal", mean = 10, std = 2 }'
        mistakes.add("inputs", f"the job needs a table [inputs], with lines such as {example}")
        return {}, {}
    if len(table) > MAX_INPUTS:
        mistakes.add("inputs", f"there are {len(table):,}; the limit is {MAX_INPUTS:,}")
        return {}, {}
    statements: dict[str, Statement] = {}
    marginals = {}
    for written, entry in table.items():
        name, where = composed(str(written)), f"inputs.{written}"
        with mistakes.at(where):
            if values.name(written) in EXPORT_COLUMNS:
                raise ValueError("this name is kept for a column of the export; choose another")
        statements[name] = {}
        with mistakes.at(where):
            if statement := _read_statement(entry, where, folder, mistakes):
                if not expressions_of(statement):
                    marginals[name] = marginal_of(statement)
                statements[name] = statement
    if len(marginals) == len(table) and all(isinstance(m, Constant) for m in marginals.values()):
        mistakes.add("inputs", "they are all constant; give at least one a distribution")
    return statements, marginals


def marginal_of(statement: Mapping[str, Any]) -> Marginal:
    """Return the marginal of a statement that has no expression, or raise ValueError."""
    if statement.get("fit") == "predictive":
        from bss_hpc.inputs.predictive import predictive_of

        return predictive_of(statement)
    return build_marginal(statement["distribution"], parameters_of(statement))


def expressions_of(statement: Mapping[str, Any]) -> dict[str, str]:
    """Return the text of each parameter that is an expression."""
    stated = parameters_of(statement).items()
    return {key: value for key, value in stated if isinstance(value, str) and key != "table"}


def parameters_of(statement: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters of an input's distribution, whether stated or fitted."""
    others = ("distribution", *LABELS, *LIST_KEYS, *DATA_KEYS, "copula", "elements")
    stated = {key: value for key, value in statement.items() if key not in others}
    stated |= {"table": stated["table"]["packed"]} if "table" in stated else {}
    fit = statement.get("data", {}).get("fit", {})
    return fit | {key: value for key, value in stated.items() if key not in fit}


def _read_statement(entry: Any, where: str, folder: Path, mistakes: Mistakes) -> Statement | None:
    """Return one input's statement, or None if a mistake was added. May raise ValueError."""
    entry = _without_object(entry)
    if values.is_list(entry):
        raise ValueError(
            'for one of several values, write { distribution = "discrete", values = [...] }'
        )
    if not isinstance(entry, Mapping):
        try:
            return {"distribution": "constant", "value": values.number(entry)}
        except ValueError as error:
            raise ValueError(f'{error}; or write {{ distribution = "normal", ... }}') from None
    named = [key for key in entry if fold(str(key)) == "distribution"]
    if not named:
        guess = closest("distribution", map(str, entry))
        example = "discrete" if "values" in entry else "normal"
        raise ValueError(
            f"unknown key {quote(guess)}; did you mean 'distribution'?"
            if guess
            else f'it needs a distribution, such as distribution = "{example}"'
        )
    is_table = entry[named[0]] == TABULATED and isinstance(entry.get("table"), Mapping)
    distribution = TABULATED if is_table else _distribution(entry[named[0]])
    if distribution == "seed" and (extra := [k for k in entry if fold(str(k)) not in SEED_KEYS]):
        raise ValueError(f"a seed is drawn anew for each call; remove {quote(extra[0])}")
    family = family_of(distribution)
    spelling = parameter_keys(distribution, family)
    before = len(mistakes)
    entries, complete = known_keys(
        entry,
        statement_keys(spelling),
        where,
        mistakes,
        lambda word, _: parameter_hint(word, distribution, spelling),
    )
    entries.pop("distribution", None)
    parameters: dict[str, Any] = {}
    for key in (key for key in LABELS if key in entries):
        with mistakes.at(f"{where}.{key}"):
            parameters[key] = LABELS[key](entries.pop(key))
    if "characteristic" in parameters and distribution == "constant":
        mistakes.add(f"{where}.characteristic", "a constant has no fractile; remove the key")
    lists = _read_list_keys(entries, distribution, where, folder, mistakes)
    observations = {key: entries.pop(key, None) for key in DATA_KEYS}
    if "copula" in entries:
        parameters["copula"] = read_copula(entries.pop("copula"), f"{where}.copula", mistakes)
    is_fitted = observations["data"] is not None
    for key, value in entries.items():
        if spelling[key] in parameters:
            mistakes.add(f"{where}.{key}", f"it repeats {spelling[key]}; keep one")
        try:
            read = _reader(distribution, spelling[key], is_fitted)
            parameters[spelling[key]] = read(value)
        except ValueError as error:
            unbounded = {"truncate_lower": -math.inf, "truncate_upper": math.inf}.get(spelling[key])
            if not (isinstance(value, float) and value == unbounded):
                mistakes.add(f"{where}.{key}", str(error))
    if is_fitted:
        with mistakes.at(f"{where}.fit"):
            if FITS(observations.pop("fit") or "best") == "predictive":
                parameters["fit"] = "predictive"
                if "field" in lists:
                    raise ValueError('a field cannot have a predictive fit; use fit = "best"')
        with mistakes.at(f"{where}.data"):
            name = where.removeprefix("inputs.")
            observed, source, mistakes.notes[where] = read_data(name, folder, **observations)
            if len(mistakes) == before:
                stated = {k: v for k, v in parameters.items() if k in spelling.values()}
                parameters["data"] = fitted(distribution, stated, observed, source)
    elif stray := [key for key, value in observations.items() if value is not None]:
        mistakes.add(f"{where}.{stray[0]}", 'it needs a file, as in data = "gusts.csv"')
    elif complete:
        _check_form(distribution, family, {spelling[key] for key in entries})
    return (
        {"distribution": distribution, **parameters, **lists} if len(mistakes) == before else None
    )


def _reader(distribution: str, key: str, is_fitted: bool) -> Callable[[Any], Any]:
    """Return the reader of a distribution's parameter."""
    if key == "table":
        return dict
    if key in LISTS:
        return values.number_list
    if is_fitted and key == "location":
        return lambda value: FREE if fold(str(value)) == FREE else values.number(value)
    return values.number if is_fitted or distribution == "constant" else values.parameter


def statement_keys(parameters: Iterable[str]) -> list[str]:
    """Return every key that an input may have, given its distribution's parameters."""
    return ["distribution", *parameters, *LABELS, *LIST_KEYS, *DATA_KEYS, "copula"]


def _without_object(entry: Any) -> Any:
    """Return an input's entry, with any distribution object restated as plain keys.

    Such an object, from another library, may be the whole entry or its `distribution`.
    """
    entry = {"distribution": entry} if is_law(entry) else entry
    if not isinstance(entry, Mapping) or not is_law(entry.get("distribution")):
        return entry
    stated = restate(entry["distribution"])
    own = {*stated, *MOMENTS, "cov", *DATA_KEYS} - {"distribution"}
    if twice := [key for key in entry if key in own and entry[key] is not None]:
        raise ValueError(f"the object has its own parameters; remove {twice[0]}")
    return {**entry, **stated}


def _read_list_keys(
    entries: dict[str, Any], distribution: str, where: str, folder: Path, mistakes: Mistakes
) -> Statement:
    """Remove `count` and `field` from `entries`, and return the one that is stated, as read."""
    stated = {key: entries.pop(key) for key in LIST_KEYS if key in entries}
    if len(stated) > 1:
        mistakes.add(where, "give count or field, not both: a field has a value at each point")
    elif stated and distribution == "constant":
        mistakes.add(where, "a constant is no list; write one under [derived], as [1, 2, 3]")
    elif "field" in stated:
        return {"field": read_field(stated["field"], f"{where}.field", folder, mistakes)}
    elif stated:
        with mistakes.at(f"{where}.count"):
            return {"count": values.whole(1, MAX_INPUTS)(stated["count"])}
    return {}


def _distribution(value: Any) -> str:
    """Return our name for the distribution that the user wrote, or raise ValueError."""
    word = fold(values.line(value))
    if own := SPELLINGS.get(word.replace("_", "")):
        return own
    from bss_hpc.inputs.from_scipy import scipy_names

    name = re.sub(r"^scipy[.:](stats\.)?", "", word)
    if name in scipy_names():
        return SCIPY + name
    guess = DISTRIBUTIONS.get(name.replace("_", "")) or slip(name, FAMILIES if name == word else [])
    guess = guess or slip(name, scipy_names())
    fix = offer(guess, FAMILIES) + ("" if guess else ", or a name in scipy.stats")
    raise ValueError(f"unknown distribution {quote(value)}; {fix}")


def parameter_keys(distribution: str, family: Family) -> dict[str, str]:
    """Return the parameter that each accepted key of a distribution stands for, by key."""
    keys = {key: key for form in (*family.forms, family.optional) for key in form}
    if "std" in keys:
        keys["cov"] = "cov"
    if "location" in keys:
        keys["loc"] = "location"
    if distribution not in ("constant", "seed"):
        keys |= {} if family.bounded else TRUNCATION
        keys |= {key: key for key in TRUNCATION.values()}
    return keys


def _check_form(distribution: str, family: Family, keys: set[str]) -> None:
    """Raise ValueError unless the keys are one of the ways to state the distribution."""
    if {"std", "cov"} <= keys:
        raise ValueError("give std or cov, not both")
    stated = {"std" if key == "cov" else key for key in keys} - set(TRUNCATION.values())
    # SciPy's location and scale follow from the moments, where those are given.
    optional = () if distribution.startswith(SCIPY) and "mean" in stated else family.optional
    if not any(set(form) <= stated <= {*form, *optional} for form in family.forms):
        ways = "; or ".join(" and ".join(f or family.optional) for f in family.forms)
        given = ", ".join(sorted(keys - set(TRUNCATION.values()))) or "nothing"
        ways = ways.replace("std", "std (or cov)")
        raise ValueError(
            f"{distribution} needs {ways}; but it has {given}{convention(distribution)}"
        )


def build_space(
    statements: Mapping[str, Statement],
    marginals: Mapping[str, Marginal],
    correlation: Correlation | None,
    mistakes: Mistakes,
    dependence: Dependence | None = None,
) -> InputSpace:
    """Return the inputs' space, and add any mistakes in its fields and correlations.

    An input with a mistake has no marginal. It becomes a constant, so that its name is still known.
    """
    lists: dict[str, int | Expansion] = {}
    for name, statement in statements.items():
        if "count" in statement and "fit" in statement:
            from bss_hpc.inputs.predictive import PredictiveList

            lists[name] = PredictiveList(name, statement["count"], statement)
        elif "count" in statement:
            lists[name] = statement["count"]
        elif "field" in statement:
            with mistakes.at(f"inputs.{name}.field"):
                lists[name] = build_field(name, statement, marginals[name])
    seeds = [name for name, each in statements.items() if each.get("distribution") == "seed"]
    layout, term = Layout(statements, lists, seeds), Normal(0.0, 1.0)
    columns = {
        column: term if name in layout.fields else marginals.get(name, Constant(1.0))
        for name, own in layout.places.items()
        for column in layout.columns[own]
    }
    for name, statement in statements.items():
        own = layout.columns[layout.places[name]]
        columns |= zip(own, map(Constant, statement.get("elements", ())), strict=False)
    if len(columns) > MAX_INPUTS:
        mistakes.add(
            "inputs",
            f"with each list's elements and each field's terms there are {len(columns):,}, and the "
            f"limit is {MAX_INPUTS:,}; lower a count, or a field's variance",
        )
    elif correlation is not None and correlation.pairs:
        random = {name: each for name, each in columns.items() if not isinstance(each, Constant)}
        try:
            matrix = copula_matrix(random, correlation.kind, correlation.pairs)
            return InputSpace(columns, matrix, layout, dependence)
        except CorrelationError as error:
            for message in error.args:
                mistakes.add("correlation.pairs", message)
    return InputSpace(columns, None, layout, dependence)
