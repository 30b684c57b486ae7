"""Where the tree of an older format becomes that of the present one.

A released format never changes. Whatever changes `schema.toml`'s stored names, or the meaning of a
stored value, is undone here for the formats before it.
"""

import math
from collections.abc import Callable
from typing import Any

from bss_hpc.core.event import Event

Fields = dict[str, Any]  # as trees
Change = Callable[[str, Fields], tuple[str, Fields]]

FORMAT_VERSION = 4

# These methods journal every call, so their state in formats 1 and 2 is never read. The run starts
# again at its first step, and its learner is given the journal.
JOURNALLED = ("bss", "bmp", "sequential")
NO_CALLS = {"class": "Tally", "fields": {"calls": 0, "failed": 0, "failures": []}}
AT_THE_START: Fields = {"steps": 0, "journal_start": 0, "tally": NO_CALLS, "unused_calls": 0}

# What a run of format 1 has in the fields that came after it.
ADDED_IN_2: dict[str, Fields] = {
    "Record": {"witnesses": None, "unused_calls": 0, "notes": []}
    | {"evaluated": None, "reads": {"dict": {}}},
    "Reused": {"named": None},
    "Outcome": {"limits": None, "noise": {"dict": {}}, "power": None, "sweep": None}
    | {"design_points": {"tuple": []}},
    "GpSpec": {"sites": None, "divide": None}
    | {"known_noise": 0.0, "scatter": 0.0, "is_noisy": False},
    "Kernel": {"additive": None},
    "Warp": {"floor": -math.inf, "ceiling": math.inf},
    "Call": {"state": None, "outputs": None, "margins": None, "id": None},
    "Attempt": {"proposal": None, "modes": None},
}


def _to_2(tag: str, fields: Fields) -> tuple[str, Fields]:
    if tag == "Tally" and "hits" in fields:  # format 1 has two classes under this tag
        tag = "MonteCarlo"
    if tag == "Record":
        simulator = fields["job"]["dict"]["simulator"]["dict"]
        simulator["on_error"] = simulator.pop("on_failure")
    if tag == "Record" and fields["outcome"]:
        _name_the_surrogate(fields["outcome"]["fields"], fields["job"]["dict"]["estimate"]["dict"])
    return tag, ADDED_IN_2.get(tag, {}) | fields


def _name_the_surrogate(outcome: Fields, estimate: Fields) -> None:
    """Format 1 has one process, of the one output with the sign of the event."""
    spec = outcome.pop("surrogate")
    event = Event.of_output(-1.0 if estimate.get("side") == "below" else 1.0)
    response: Fields = dict.fromkeys(("owner", "basis", "elements"))
    response |= {"key": event.graph.keys[event.targets[0]], "spec": spec}
    fields = response | {"may_jump": False, "searched_at": 0, "scores": []}
    outcome["responses"] = {"tuple": [{"class": "Response", "fields": fields}] if spec else []}
    outcome["design"] = spec and spec["fields"]["points"]


# The fields that format 3 added to each stored class, with their values (as trees) in an older run.
ADDED_IN_3: dict[str, Fields] = {
    "Response": {"required": None},
    "GpSpec": {"remoteness": None, "shows_remote_noise": False},
    "Kernel": {"remote_noise": 0.0},
    "Additive": {"is_logarithmic": True, "folded": None},
    "Outcome": {"confirms_points": False, "passed": {"tuple": []}},
    "Record": {"ids": None},
    "Call": {"list_ids": None, "warnings": None},
}


def _to_3(tag: str, fields: Fields) -> tuple[str, Fields]:
    if tag == "Record" and fields["job"]["dict"]["method"]["dict"]["name"] in JOURNALLED:
        fields |= AT_THE_START
    return tag, ADDED_IN_3.get(tag, {}) | fields


# The fields that format 4 added to each stored class, with their values (as trees) in an older run.
ADDED_IN_4: dict[str, Fields] = {
    "Outcome": {"life": None, "coarse": None, "sizing": None},
    "CrossSection": {"limit": None},
    "Learner": {"sizing": None},
    "Call": {"coarse": None},
    "Record": {"coarse_tally": NO_CALLS},
    "TrainingSet": {"coarse": [], "stand_ins": None},
}


def _to_4(tag: str, fields: Fields) -> tuple[str, Fields]:
    return tag, ADDED_IN_4.get(tag, {}) | fields


CHANGES: dict[int, Change] = {1: _to_2, 2: _to_3, 3: _to_4}  # from each format to the next


def migrate(tree: Any, version: int) -> Any:
    for older in range(version, FORMAT_VERSION):
        tree = _apply(CHANGES[older], tree)
    return tree


def _apply(change: Change, tree: Any) -> Any:
    """To each stored object, the innermost first."""
    match tree:
        case list():
            return [_apply(change, item) for item in tree]
        case {"tuple": items}:
            return {"tuple": _apply(change, items)}
        case {"dict": items}:
            return {"dict": {key: _apply(change, item) for key, item in items.items()}}
        case {"class": tag, "fields": fields}:
            tag, fields = change(tag, {key: _apply(change, item) for key, item in fields.items()})
            return {"class": tag, "fields": fields}
    return tree
