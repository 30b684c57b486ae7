"""[correlation] as a matrix."""

import numpy as np
import pandas as pd
import pytest

import bss_hpc
from tests.job.build import NORMAL, job_of

INPUTS = {"a": NORMAL, "span": 6, "b": NORMAL | {"count": 2}}
NAMES = ["a", "b[1]", "b[2]"]
MATRIX = np.array([[1, 0.5, 0], [0.5, 1, -0.25], [0, -0.25, 1]])
FRAME = pd.DataFrame(MATRIX, NAMES, NAMES).iloc[::-1, ::-1]


def matrix_of(correlation, folder="."):
    factor = job_of(inputs=INPUTS, correlation=correlation, folder=folder).space.factor
    return factor @ factor.T


@pytest.mark.parametrize(
    "correlation",
    [
        MATRIX,
        {"matrix": MATRIX.tolist()},
        {"matrix": FRAME.to_numpy(), "names": NAMES[::-1]},
        {"matrix": FRAME},
        FRAME.set_axis(range(3), axis="columns"),
        FRAME.set_axis(range(3), axis="index"),
        FRAME.loc[NAMES],
        pd.DataFrame(MATRIX),
    ],
)
def test_a_matrix_is_the_inputs_correlation(correlation):
    assert matrix_of(correlation) == pytest.approx(MATRIX, abs=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.to_csv(index=False, sep=";", decimal=","),
        "Correlations\n,a,b[1],b[2]\na,1\nb[1],0.5,1\nb[2],0,-0.25,1\n",
    ],
)
def test_a_csv_has_its_names_in_its_header(text, tmp_path):
    (tmp_path / "r.csv").write_text(text)
    assert matrix_of({"matrix": "r.csv"}, tmp_path) == pytest.approx(MATRIX, abs=1e-9)


def test_it_is_kept_as_pairs_and_can_be_replaced():
    job = job_of(inputs=INPUTS, correlation={"matrix": MATRIX, "kind": "spearman"})
    pairs = [["a", "b[1]", 0.5], ["b[1]", "b[2]", -0.25]]
    assert job.to_data()["correlation"] == {"kind": "spearman", "pairs": pairs}
    assert job.replace(correlation={"matrix": np.eye(3)}).correlation is None


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({"matrix": np.eye(2)}, r"3 rows of 3 numbers, for a, b\[1\], b\[2\]"),
        ({"matrix": 0.5}, "3 rows of 3 numbers"),
        ({"matrix": 4 * MATRIX}, "not covariances"),
        ({"matrix": np.tril(MATRIX)}, r"not symmetric: a and b\[1\] have 0 and 0.5"),
        ({"matrix": MATRIX, "names": ["a", "a", "b[1]"]}, "given twice"),
        ({"matrix": MATRIX[:2, :2], "names": ["a", "span"]}, "span is a constant"),
        ({"matrix": FRAME, "names": NAMES}, "remove names"),
        ({"matrix": pd.DataFrame(MATRIX, NAMES[::-1]), "names": NAMES}, "remove names"),
        (pd.DataFrame(MATRIX).iloc[::-1, ::-1], "numbers out of order"),
        (FRAME.rename(index={"a": "c"}), "its rows are .*c, but its columns .*a"),
        ({"matrix": MATRIX, "pairs": [["a", "b[1]", 0.1]]}, "not both"),
        ({"names": NAMES, "pairs": [["a", "b[1]", 0.1]]}, "only a matrix has names"),
        ({"matrix": 1.9 * np.eye(3) - 0.9}, "not positive definite"),
        ({"matrix": "r.csv"}, "3 rows, but its header names 2"),
    ],
)
def test_refusals(correlation, message, tmp_path):
    (tmp_path / "r.csv").write_text(FRAME.to_csv().replace("a", "c"))
    with pytest.raises(bss_hpc.JobError, match=f"^the job: correlation.*{message}"):
        matrix_of(correlation, tmp_path)
