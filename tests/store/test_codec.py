"""A state comes back from a checkpoint as it went in."""

import json
import math
import pkgutil
from dataclasses import fields, is_dataclass, replace
from importlib import import_module
from typing import get_args, get_type_hints

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bss_hpc.methods
from bss_hpc.core.errors import BssHpcError, JobError
from bss_hpc.core.estimates import Progress, Sample
from bss_hpc.learning.checks import order
from bss_hpc.learning.checks.check import kinds_of
from bss_hpc.methods.coarse.driver import TwoModelState
from bss_hpc.methods.free_model.history import HistoryState
from bss_hpc.methods.handover import Handover
from bss_hpc.methods.life.sampled import SampledLife
from bss_hpc.methods.life.study import LifeState
from bss_hpc.methods.studies.design.rows import CurveState
from bss_hpc.methods.studies.sizing.state import SizingState
from bss_hpc.methods.studies.tail_mean import TailState
from bss_hpc.store import checkpoint, schema, seal
from bss_hpc.store.codec import decode, encode
from bss_hpc.store.record import Record
from bss_hpc.surrogate.stacking import StackedResponse


def round_trip(folder, state):
    checkpoint.save(folder, Record(job={}, seed=1, batch=1), state)
    return checkpoint.load_state(folder, type(state))


def seal_again(path):
    image = bytearray(path.read_bytes())
    seal.seal(memoryview(image))
    path.write_bytes(image)


plain_data = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)


@given(plain_data)
def test_plain_data_keeps_its_values_and_types(tmp_path_factory, data):
    back = round_trip(tmp_path_factory.getbasetemp(), data)
    assert repr(back) == repr(data)


@pytest.mark.parametrize(
    "values",
    [
        np.array([0.1, math.nan, -math.inf]),
        np.arange(6, dtype=np.int32).reshape(2, 3).T,
        np.empty((0, 3)),
        np.array([True, False]),
    ],
)
def test_arrays_keep_their_bits_and_their_order_in_memory(tmp_path, values):
    back = round_trip(tmp_path, Sample(values, values, values)).points
    assert (back.dtype, back.shape) == (values.dtype, values.shape)
    assert back.tobytes("A") == values.tobytes("A")
    assert back.flags.f_contiguous == values.flags.f_contiguous


STUDIES = CurveState, TailState, LifeState, SampledLife, SizingState


def classes_in(hint, found):
    if is_dataclass(hint) and hint not in found:
        found.add(hint)
        for inner in get_type_hints(hint).values():
            classes_in(inner, found)
    for inner in get_args(hint):
        classes_in(inner, found)


def test_the_schema_has_every_stored_class_with_its_very_fields():
    stored = set()
    classes_in(Record, stored)
    for module in pkgutil.iter_modules(bss_hpc.methods.__path__, "bss_hpc.methods."):
        for thing in vars(import_module(module.name)).values():
            classes_in(getattr(thing, "state_type", None), stored)
            if hasattr(thing, "propose") and thing.__module__ == module.name:  # a search
                classes_in(get_type_hints(thing.start)["return"], stored)
    for entries in order.ALL:  # The notes hold the fields of each check, and not the check itself.
        for kind in kinds_of(entries):
            for field in fields(kind):
                classes_in(get_type_hints(kind)[field.name], stored)
    for study_state in *STUDIES, Handover, HistoryState, TwoModelState, StackedResponse:
        classes_in(study_state, stored)
    assert stored == {entry.kind for entry in schema.entries().values()}
    assert len(stored) == len(schema.entries())
    for kind in stored:
        attributes = schema.of_class(kind).attributes.values()
        assert sorted(attributes) == sorted(field.name for field in fields(kind))


def test_a_class_that_differs_from_the_schema_is_not_stored():
    entry = replace(schema.of_tag("Progress"), attributes={"stage": "stage"})
    with pytest.raises(NotImplementedError, match="level_probability"):
        entry.take_apart(Progress("done"))


def test_stored_names_need_not_be_those_of_the_code(monkeypatch):
    names = {"x": "points", "w": "weights", "y": "outputs"}
    monkeypatch.setitem(
        schema.entries(), "Cloud", schema.Kind("Cloud", "core.estimates:Sample", names)
    )
    assert decode({"class": "Cloud", "fields": {"y": 3, "x": 1, "w": 2}}, {}) == Sample(1, 2, 3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"cov": 0.5', '"cov": 0.5, "bias": 1', "unknown field 'bias'"),
        ('"cov": 0.5, ', "", "lacks the field 'cov'"),
        ("Progress", "Popen", "unknown class 'Popen'"),
        ("0.5", '{"set": []}', "unknown tags set"),
    ],
)
def test_what_is_unknown_or_missing_is_named(tmp_path, old, new, message):
    round_trip(tmp_path, state := Progress("done", cov=0.5))
    tree = json.dumps(encode(state, [])).replace(old, new)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        del file["state/tree"]
        file["state/tree"] = np.frombuffer(tree.encode(), dtype=np.uint8)
    seal_again(tmp_path / "run.h5")
    with pytest.raises(BssHpcError, match=f"{message}.*fresh=True"):
        checkpoint.load_state(tmp_path, Progress)


def test_nothing_is_pickled(tmp_path):
    with pytest.raises(TypeError, match="cannot hold"):
        round_trip(tmp_path, np.array([print], dtype=object))


def test_a_later_format_is_refused(tmp_path):
    round_trip(tmp_path, None)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file.attrs["format_version"] = checkpoint.FORMAT_VERSION + 1
    seal_again(tmp_path / "run.h5")
    with pytest.raises(JobError, match="Upgrade"):
        checkpoint.load_record(tmp_path)


def test_a_damaged_checkpoint_is_named(tmp_path):
    (tmp_path / "run.h5").write_text("not HDF5")
    with pytest.raises(BssHpcError, match=r"run\.h5 is damaged"):
        checkpoint.load_record(tmp_path)
