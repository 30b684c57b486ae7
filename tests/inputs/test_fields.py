"""A field's terms, against the dense eigenproblem and the kernels' own formulas."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

from bss_hpc import JobError
from bss_hpc.core.problem import Problem
from bss_hpc.inputs import karhunen_loeve
from bss_hpc.inputs.karhunen_loeve import expand
from tests.job.build import NORMAL, field_of, grid, job_of, space_of


def correlation(kernel, points):
    """Matérn's kernels from their general form, with Bessel's function."""
    r = np.maximum(cdist(points, points), 1e-12)
    if kernel == "gaussian":
        return np.exp(-(r**2) / 2)
    order = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5}[kernel]
    s = np.sqrt(2 * order) * r
    return 2 ** (1 - order) / special.gamma(order) * s**order * special.kv(order, s)


def terms_needed(matrix, variance):
    return 1 + np.argmax(np.linalg.eigvalsh(matrix)[::-1].cumsum() >= variance * len(matrix))


@pytest.mark.parametrize(
    ("kernel", "points", "length"),
    [
        ("exponential", grid(120), 0.5),
        ("matern32", grid(14, 14), [0.3, 2.0]),
        ("matern52", grid(6, 6, 6), 0.6),
        ("gaussian", grid(14, 14), 0.3),
    ],
)
def test_the_terms_are_the_fewest_and_have_the_kernels_correlation(kernel, points, length):
    space = space_of(z=field_of(points, kernel, length))
    exact, shapes = correlation(kernel, points / length), space.fields["z"].terms.shapes
    assert space.dimension == terms_needed(exact, 0.99)
    found = shapes.T @ shapes
    np.testing.assert_allclose(found.diagonal(), 1, atol=1e-12)
    assert np.abs(found - exact).mean() < 0.005
    # The variance of the field's average, which scaling all terms alike would raise by 1%.
    assert found.mean() == pytest.approx(exact.mean(), rel=5e-4)


def test_landmarks_do_nearly_as_well_as_all_the_points(monkeypatch):
    monkeypatch.setattr(karhunen_loeve, "LANDMARKS", (50, 150))
    monkeypatch.setattr(karhunen_loeve, "SAMPLE", 40)
    points = 3 * np.random.default_rng(1).random((500, 2)) ** 2  # a graded mesh
    terms, exact = expand(points, "matern52", 0.99), correlation("matern52", points)
    assert len(terms.landmarks) == 150 and terms.kept >= 0.99 and terms.least_kept >= 0.99**10
    assert terms.count <= 1.3 * terms_needed(exact, 0.99)
    assert np.abs(terms.shapes.T @ terms.shapes - exact).mean() < 0.005


def test_a_lone_far_point_gets_a_term_of_its_own():
    shapes = expand(np.r_[grid(300), [[50.0]]], "gaussian", 0.99).shapes
    assert np.abs(shapes[:, -1] @ shapes[:, :-1]).max() < 1e-9


def test_each_point_has_its_marginal_however_few_the_terms():
    law = {"distribution": "weibull", "shape": 3, "scale": 2}
    space = space_of(z=field_of(grid(40), "exponential", 0.3, law, variance=0.6))
    draws = np.random.default_rng(1).standard_normal((20_000, space.dimension))
    for values in space.layout.read(draws, "z").T[[0, 13, 20]]:
        assert stats.kstest(values, stats.weibull_min(3, scale=2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("points", [2 * grid(12, 12), 2 * grid(5, 5, 5), 99 * grid(8)])
def test_another_eigensolver_gives_the_same_terms_on_a_symmetric_mesh(points, monkeypatch):
    first, plain, rng = expand(points, "matern52", 0.99), np.linalg.eigh, np.random.default_rng(1)

    def other(matrix):
        order, noise = rng.permutation(len(matrix)), 1e-15 * rng.standard_normal(matrix.shape)
        values, vectors = plain((matrix * (1 + noise + noise.T))[np.ix_(order, order)])
        return values, vectors[np.argsort(order)] * rng.choice([-1, 1], len(values))

    monkeypatch.setattr(np.linalg, "eigh", other)
    second = expand(points, "matern52", 0.99)
    assert second.mark == first.mark
    np.testing.assert_allclose(second.shapes, first.shapes, atol=1e-7)


def test_a_points_bits_are_the_same_in_any_array_and_on_any_rank():
    space = space_of(z=field_of(grid(31, 17), "matern52", 0.5))
    draws = np.random.default_rng(1).standard_normal((9, space.dimension))
    whole, sent = space.layout.read(np.asfortranarray(draws), "z"), pickle.dumps(space)
    for row, draw in enumerate(draws):
        assert (pickle.loads(sent).layout.read(draw[None], "z") == whole[row]).all()


def test_too_many_terms_are_refused_with_a_variance_that_works(monkeypatch):
    monkeypatch.setattr(karhunen_loeve, "MOST_TERMS", 20)
    with pytest.raises(JobError, match=r"z.field: .* over 20 terms.* span 4 lengths") as caught:
        space_of(z=field_of(grid(201), "exponential", 0.25))
    advice = float(str(caught.value).split("variance = ")[1].split()[0])
    assert (
        14 < space_of(z=field_of(grid(201), "exponential", 0.25, variance=advice)).dimension <= 20
    )


def test_reach_holds_at_each_point_of_a_field():
    job = job_of(inputs={"z": field_of(grid(30), "matern52", 0.3)})
    problem = Problem(dimension=job.space.dimension, event=job.event, reach=3.0)
    points = problem.within_reach(
        9 * np.random.default_rng(1).standard_normal((20, problem.dimension))
    )
    assert np.abs(job.space.layout.read(points, "z")).max() == pytest.approx(3)


def test_an_event_works_out_a_long_field_a_few_points_at_a_time():
    limits = {"weak": "output + 1 > z", "one": "z[2] + sum([1, 2]) > mean(z)"}
    inputs, method = {"z": field_of(grid(20).repeat(1000, 0))}, {"name": "subset"}
    job = job_of(inputs=inputs, limits=limits, estimate=None, method=method)
    rng, event = np.random.default_rng(1), job.event
    points, outputs = rng.standard_normal((500, job.space.dimension)), rng.standard_normal(500)
    tracemalloc.start()
    found = event.evaluate(event.given_inputs(points) | {event.outputs["output"]: outputs}, 500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    z = points @ job.space.fields["z"].terms.shapes[:, ::1000]
    np.testing.assert_allclose(found, [outputs + 1 - z.min(axis=1), z[:, 0] + 3 - z.mean(axis=1)])
    assert peak < 8 * 20_000 * 500 / 2


def test_an_outputs_basis_has_the_lists_that_it_reads():
    inputs = {"k": 2, "v": NORMAL | {"count": 3}, "a": NORMAL, "z": field_of(grid(9))}
    job = job_of(inputs=inputs, simulator={"formula": "k * sum(v) + z[2]"})
    seen = Problem(dimension=job.space.dimension, event=job.event).seen
    assert (seen == np.delete(np.eye(job.space.dimension), 3, axis=1)).all()
