"""A state comes back from a checkpoint as it went in."""

import math
from dataclasses import dataclass, field

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bss_hpc.errors import BssHpcError, JobError
from bss_hpc.store import checkpoint
from bss_hpc.store.record import Record


@dataclass(frozen=True)
class Part:
    values: np.ndarray
    level: tuple[float, float]


@dataclass
class State:
    parts: list[Part] = field(default_factory=list)
    spare: Part | None = None
    anything: object = None


@dataclass
class Grown:
    spare: Part | None = None
    added: int = 7


def round_trip(folder, state, kind=State):
    checkpoint.save(folder, Record(job={}, seed=1, batch=1), state)
    return checkpoint.load_state(folder, kind)


plain_data = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)


@given(plain_data)
def test_plain_data_keeps_its_values_and_types(tmp_path_factory, data):
    back = round_trip(tmp_path_factory.getbasetemp(), State(anything=data))
    assert repr(back.anything) == repr(data)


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
    part = round_trip(tmp_path, State([Part(values, (-math.inf, 0.1))])).parts[0]
    assert part.level == (-math.inf, 0.1)
    assert (part.values.dtype, part.values.shape) == (values.dtype, values.shape)
    assert part.values.tobytes("A") == values.tobytes("A")
    assert part.values.flags.f_contiguous == values.flags.f_contiguous


def test_a_class_may_gain_and_lose_fields(tmp_path):
    grown = round_trip(tmp_path, State(spare=Part(np.ones(2), (1.0, 2.0))), Grown)
    assert (grown.spare.level, grown.added) == ((1.0, 2.0), 7)


def test_nothing_is_pickled(tmp_path):
    with pytest.raises(TypeError, match="cannot hold"):
        round_trip(tmp_path, State(anything=np.array([print], dtype=object)))


def test_a_later_format_is_refused(tmp_path):
    round_trip(tmp_path, State())
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(JobError, match="Upgrade"):
        checkpoint.load_record(tmp_path)


def test_a_damaged_checkpoint_is_named(tmp_path):
    (tmp_path / "run.h5").write_text("not HDF5")
    with pytest.raises(BssHpcError, match=r"run\.h5 is damaged"):
        checkpoint.load_record(tmp_path)
