"""Predicts the simulator's outputs from a finished run's surrogate, in the user's units."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.blas import one_thread
from bss_hpc.core.errors import JobError
from bss_hpc.core.event import OUTPUT
from bss_hpc.core.intervals import Z95
from bss_hpc.core.spelling import quote, suggest
from bss_hpc.gp.sheets import posterior_of
from bss_hpc.gp.spec import GpSpec
from bss_hpc.results.input_table import read_inputs, standardise
from bss_hpc.results.recorded import answered_design, job_of
from bss_hpc.store.record import Record
from bss_hpc.surrogate.fitting import train
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.response import Response
from bss_hpc.surrogate.stacking import StackedResponse

KERNEL_ELEMENTS = 16  # how many elements of a list its kernel is fitted to; more only take longer
BLOCK = 4096  # elements that are conditioned at once, which bounds the memory


@dataclass(frozen=True)
class Prediction:
    """The predicted median `output`, its standard deviation and its 95% bounds, at each point.

    `prediction.outputs[name]`, or `prediction[name]` for short, is the prediction of one named
    output. For a list, its arrays are (n, k).
    """

    output: Array
    std: Array
    lower: Array
    upper: Array

    @property
    def outputs(self) -> Mapping[str, "Prediction"]:
        return {OUTPUT: self}

    def __getitem__(self, name: str) -> "Prediction":
        return self.outputs[name]


def predict(record: Record, inputs: Any) -> Prediction:
    """Return a run's prediction at these inputs, or raise JobError if it has no surrogate."""
    if record.outcome is None or not record.outcome.responses:
        raise JobError(
            "This run has no surrogate to predict from: that takes a finished run of bss, bmp or "
            "sequential, on an output that does not scatter with a seed."
        )
    predictor = _Predictor(record, inputs)
    return predictor.quantity if record.evaluated is None else _NamedPrediction(predictor)


class _NamedPrediction(Prediction):
    """A prediction of named outputs, each of which is computed when it is first asked for."""

    def __init__(self, predictor: "_Predictor") -> None:
        vars(self)["_predictor"] = predictor

    @property
    def outputs(self) -> Mapping[str, Prediction]:
        return vars(self)["_predictor"]

    def __getattr__(self, name: str) -> Array:
        if name not in Prediction.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(vars(self)["_predictor"].quantity, name)

    def __repr__(self) -> str:
        return f"<Prediction of {', '.join(self.outputs)}>"


class _NoSuchOutput(JobError, KeyError):
    __str__ = JobError.__str__


class _Predictor(Mapping[str, Prediction]):
    """A lazy mapping from each output's name to its prediction at the given inputs."""

    def __init__(self, record: Record, inputs: Any) -> None:
        assert record.outcome is not None
        self.record, self.job = record, job_of(record)
        responses = tuple(
            replace(each, spec=each.spec and replace(each.spec, shows_remote_noise=True))
            for each in record.outcome.responses
        )
        self.outcome = replace(record.outcome, responses=responses)
        self.calls = record.evaluated.calls if record.evaluated else []
        self.names = list(dict.fromkeys(name for call in self.calls for name in call)) or [OUTPUT]
        seen = {each for name in self.names for each in self._reads(name)}
        seen = self.job.space.dependence.with_ancestors(seen)
        values, self.absent = read_inputs(inputs, self.job, set(self.job.inputs) - seen)
        for name in record.names[values.shape[-1] :]:
            # A varied distribution parameter does not affect the outputs, so any value will do.
            values = np.insert(values, values.shape[-1], answered_design(record)[name], axis=-1)
        self.shape = values.shape[:-1]
        self.points = self.job.space.snap(
            standardise(values.reshape(-1, values.shape[-1]), self.job.space)
        )
        self._made: dict[str, Prediction] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> Prediction:
        if name not in self.names:
            hint = suggest(str(name), self.names)
            raise _NoSuchOutput(f"predict: there is no output {name!r}; {hint}")
        if name not in self._made:
            with one_thread():
                self._made[name] = self._shaped(self._learnt(name) or self._fitted(name))
        return self._made[name]

    @cached_property
    def quantity(self) -> Prediction:
        """Return the prediction of what [estimate] asks about.

        With limits, return that of the simulator's only output, or raise JobError if it has
        several.
        """
        event = self.job.event
        if event.limits:
            if len(self.names) > 1:
                raise JobError(
                    f"predict: the run has the outputs {', '.join(self.names)[:400]}; choose one, "
                    f"as in prediction[{self.names[0]!r}].output"
                )
            return self[self.names[0]]
        for name in (name for name in event.used_inputs if name in self.absent):
            raise JobError(f"predict: give a value for the input {name!r} too")
        if not len(self.points):
            return self._shaped([np.empty(0)] * 4)
        surrogate = self._surrogate
        with one_thread():
            found = surrogate.predictive(self.points)
        median, lower, upper = (
            surrogate.output(found.mean[0] + shift * found.std[0]) for shift in (0, -Z95, Z95)
        )
        std = (upper - lower) / (2 * Z95)
        if self.job.estimate.sign < 0:
            median, lower, upper = -median, -upper, -lower
        return self._shaped([median, std, lower, upper])

    def _reads(self, name: str) -> list[str]:
        """Return the names of the inputs that an output depends on."""
        reads = self.record.reads
        return reads.get(name, reads.get("", list(self.job.inputs)))

    def _shaped(self, columns: list[Array]) -> Prediction:
        return Prediction(*(each.reshape(self.shape + each.shape[1:])[()] for each in columns))

    def _at_points(self, spec: GpSpec, response: Response) -> list[Array]:
        if not len(self.points):
            return [spec.outputs[:0]] * 4
        return list(posterior_of(spec).predict_outputs(response.project(self.points)))

    def _learnt(self, name: str) -> list[Array] | None:
        """Return the prediction by the run's own Gaussian process of this output, if it has one."""
        graph = self.job.event.graph
        for each in self.outcome.responses:
            is_own = graph.nodes[graph.places[each.key]] == ("name", name)
            if is_own and each.owner is None and each.spec is not None:
                columns = self._at_points(each.spec, each)
                return (
                    self._on_coarse(each, columns) if isinstance(each, StackedResponse) else columns
                )
        return None

    def _on_coarse(self, response: StackedResponse, columns: list[Array]) -> list[Array]:
        """Return an output's prediction, given that of how it differs from the coarse model's."""
        if not len(self.points):
            return columns
        coarse = self._surrogate.coarse_values(response, self.points).T
        median, *ends = (response.joined(coarse, columns[place]) for place in (0, 2, 3))
        lower, upper = np.sort(ends, axis=0)
        return [median, (upper - lower) / (2 * Z95), lower, upper]

    @cached_property
    def _surrogate(self) -> Surrogate:
        responses, design = self.outcome.responses, self.outcome.design
        assert design is not None
        return Surrogate(
            event=self.job.event, responses=responses, points=design, threshold=0.0, gate=0
        )

    def _fitted(self, name: str) -> list[Array]:
        """Return the prediction by a new Gaussian process, fitted to the run's calls.

        All elements of a list share one kernel.
        """
        space, evaluated = self.job.space, self.record.evaluated
        assert evaluated is not None
        rows = [row for row, call in enumerate(self.calls) if name in call]
        given = [self.calls[row][name] for row in rows]
        if len({(np.ndim(each), np.size(each)) for each in given}) > 1:
            raise JobError(
                f"predict: the list {quote(name)} changes its length between calls, so its "
                "elements cannot be followed"
            )
        if len(rows) < 3:
            raise JobError(f"predict: only {len(rows)} of the run's calls gave {quote(name)}")
        basis = space.basis(self._reads(name))
        response = Response(key=name, basis=basis if basis.shape[1] else None)
        points = response.project(space.to_standard(space.off_the_edges(evaluated.values[rows])))
        if not np.ndim(given[0]):
            return self._at_points(_fit(points, np.array(given)), response)

        def elements(which: Any) -> Array:
            return np.array([each[which] for each in given])

        low = high = np.asarray(given[0])
        for each in map(np.asarray, given):
            low, high = np.minimum(low, each), np.maximum(high, each)
        # Fit the kernel to elements spread over the half that varies most. Those that vary most of
        # all are often neighbours, and so would tell little.
        order = np.argsort(low - high, kind="stable")[: max(len(low) // 2, KERNEL_ELEMENTS)]
        spec = _fit(points, elements(order[:: -(-len(order) // KERNEL_ELEMENTS)]))
        blocks = [
            self._at_points(replace(spec, outputs=elements(slice(i, i + BLOCK))), response)
            for i in range(0, len(low), BLOCK)
        ]
        return [np.hstack(parts) for parts in zip(*blocks, strict=True)]


def _fit(points: Array, outputs: Array) -> GpSpec:
    """Return a Gaussian process fitted to the data, cached so that repeated calls fit once."""
    return _fit_once(*((each.shape, each.tobytes()) for each in (points, outputs)))


@lru_cache(maxsize=32)
def _fit_once(*arrays: tuple[tuple[int, ...], bytes]) -> GpSpec:
    points, outputs = (np.frombuffer(content).reshape(shape) for shape, content in arrays)
    response = Response(key="")
    train(response, points, outputs)
    assert response.spec is not None
    return response.spec
