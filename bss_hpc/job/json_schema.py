"""The job file's JSON Schema, made from the tables' keys and their readers.

It knows each key in its usual spelling. What depends on values or on files is left to `load_job`.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from bss_hpc.inputs.families import FAMILIES, LISTS, SCIPY, family_of
from bss_hpc.inputs.from_scipy import scipy_names
from bss_hpc.job import copulas, values
from bss_hpc.job.coarse import COARSE_KEYS, OF_BOTH
from bss_hpc.job.estimation import option_reader
from bss_hpc.job.event import DERIVED_KEYS
from bss_hpc.job.inputs import MAX_INPUTS, SPELLINGS, TRUNCATION, parameter_keys, statement_keys
from bss_hpc.job.job import TABLES
from bss_hpc.job.keys import MODELS, readers
from bss_hpc.job.life import GIVEN_KEYS
from bss_hpc.job.lists import LABELS, field_readers
from bss_hpc.job.mistakes import ALIASES
from bss_hpc.job.observations import FITS
from bss_hpc.job.simulator import KEYS
from bss_hpc.job.sizing import SIZING_KEYS
from bss_hpc.job.tables import Finished, MethodTable, Output, SimulatorTable
from bss_hpc.job.values import schema_of
from bss_hpc.methods import METHODS

Schema = dict[str, Any]

DRAFT = "http://json-schema.org/draft-07/schema#"  # the latest that most editors read
BOUND = {
    "type": ["number", "string", "null"]
}  # JSON has no infinity, so Taplo checks `inf` as null


def job_schema() -> Schema:
    """Return the JSON Schema of a job file."""
    formulas = _named(schema_of(values.expression))
    with_unit = _table(_of_readers(DERIVED_KEYS)) | {"required": ["formula"]}
    derived = {"anyOf": [schema_of(values.expression), with_unit]}
    tables = {name: _table(_keys_of(MODELS[name])) for name in TABLES if name in MODELS}
    tables |= {"inputs": _named(_input()), "derived": _named(derived), "limits": formulas}
    evidence = [schema_of(values.expression), _table(_of_readers(GIVEN_KEYS))]
    tables["given"] = _named({"anyOf": evidence})
    curve, sizing = _keys_of(MODELS["design"]), _of_readers(SIZING_KEYS)
    both = {key: {"anyOf": [curve[key], sizing[key]]} for key in sizing if key in curve}
    tables["design"] = _table(curve | sizing | both)
    tables |= {"simulator": _simulator(), "method": _method()}
    keys = {"title": {"type": "string"}} | {name: tables.get(name, {}) for name in TABLES}
    head = {"$schema": DRAFT, "title": "A job of bss-hpc"}
    return head | _table(keys) | {"required": ["inputs", "simulator"]}


def _table(keys: Mapping[str, Schema]) -> Schema:
    """Return the schema of a table that has only these keys."""
    return {"type": "object", "properties": dict(keys), "additionalProperties": False}


def _named(entry: Schema) -> Schema:
    """Return the schema of a table whose keys are the user's own names, each with an `entry`."""
    return {"type": "object", "additionalProperties": entry}


def _of_readers(found: Mapping[str, Callable[[Any], Any]]) -> dict[str, Schema]:
    return {key: schema_of(read) for key, read in found.items()}


def _keys_of(model: type) -> dict[str, Schema]:
    """Return the schema of each key of a table's data class, with its default."""
    keys = _of_readers(readers(model))
    # The methods' defaults depend on the quantity.
    defaults = {} if model is MethodTable else vars(model)
    for key in (key for key in keys if isinstance(defaults.get(key), int | float | str)):
        keys[key] = keys[key] | {"default": defaults[key]}
    return keys


def _where(key: str, allowed: Iterable[Any] | None, then: Schema) -> Schema:
    """Return a rule that applies `then` to a table whose `key` has one of the `allowed` values.

    If `allowed` is None, any value will do.
    """
    value = {} if allowed is None else {"properties": {key: {"enum": list(allowed)}}}
    return {"if": {"type": "object", "required": [key], **value}, "then": then}


def _all_of(rules: list[Schema]) -> Schema:
    """Return keywords that require every rule.

    Taplo offers no completion from a schema that has `allOf` itself, so the rules stand under a
    condition that always holds.
    """
    return {"if": {}, "then": {"allOf": rules}}


def _simulator() -> Schema:
    keys, output = _keys_of(SimulatorTable), _table(_keys_of(Output))
    keys |= {alias: keys[key] for alias, key in ALIASES.items()}
    keys["output"] = output
    keys["finished"] = _table(_keys_of(Finished)) | {"minProperties": 1}
    keys["outputs"] = {"anyOf": [_named(output), schema_of(values.several(values.line))]}
    shared = {key: each for key, each in keys.items() if ALIASES.get(key, key) not in OF_BOTH}
    keys["coarse"] = _table(shared | _of_readers(COARSE_KEYS))
    rules = [
        _where(
            kind,
            [True] if kind == "external" else None,
            {
                "propertyNames": {
                    "enum": list(dict.fromkeys([*own, *ALIASES, "external", "coarse"]))
                }
            },
        )
        for kind, own in KEYS.items()
    ]
    return _table(keys) | _all_of(rules) | {"anyOf": [{"required": [kind]} for kind in KEYS]}


def _method() -> Schema:
    common, forms, rules = _keys_of(MethodTable), dict[str, list[Schema]](), []
    for name, entry in METHODS.items():
        own = {key: schema_of(option_reader(option)) for key, option in entry.options.items()}
        rules.append(_where("name", [name], _table({key: {} for key in common} | own)))
        for key, form in own.items():
            forms[key] = [*(each for each in forms.get(key, []) if each != form), form]
    return _table(common | {key: {"anyOf": each} for key, each in forms.items()}) | _all_of(rules)


def _input() -> Schema:
    """Return the schema of one input."""
    names = {name: [name] for name in FAMILIES}
    for spelling, name in SPELLINGS.items():
        if spelling != name:
            names[name].append(spelling)
    for name in sorted(scipy_names()):
        is_also_ours = name.replace("_", "") in SPELLINGS
        names[SCIPY + name] = [SCIPY + name] if is_also_ours else [SCIPY + name, name]
    alike: dict[tuple[str, ...], list[str]] = {}  # the distributions, grouped by their keys
    keys: dict[str, Schema] = {}
    for name, spellings in names.items():
        parameters = parameter_keys(name, family_of(name))
        alike.setdefault(tuple(statement_keys(parameters)), []).extend(spellings)
        for key in parameters:
            keys[key] = schema_of(values.number_list if key in LISTS else values.parameter)
    keys["value"] = schema_of(values.number)
    keys |= dict.fromkeys([*TRUNCATION, *TRUNCATION.values()], BOUND)
    keys |= _of_readers(LABELS)
    keys["count"] = {"anyOf": [schema_of(values.whole(1, MAX_INPUTS)), schema_of(values.line)]}
    keys |= {"data": {"type": ["string", "array"]}, "column": schema_of(values.line)}
    keys |= {"fit": schema_of(FITS), "copula": _table(_of_readers(copulas.READERS))}
    keys["field"] = _table(_of_readers(field_readers()))
    rules = [
        _where("distribution", spellings, _table({key: keys.get(key, {}) for key in own}))
        for own, spellings in alike.items()
    ]
    # An editor offers these keys. The shapes of SciPy's many distributions would crowd them out.
    usual = [key for name, family in FAMILIES.items() for key in parameter_keys(name, family)]
    offered = {key: keys.get(key, {}) for key in statement_keys(usual)}
    offered["distribution"] = {"enum": [name for each in names.values() for name in each]}
    return {
        "type": ["number", "object"],
        "required": ["distribution"],
        "properties": offered,
        **_all_of(rules),
    }
