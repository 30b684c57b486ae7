"""Chooses and fits the responses, which are the quantities that the surrogate learns.

They are the smooth outputs that the simulator computes, and not the margin that joins them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Event
from bss_hpc.core.operations import EXTREMES
from bss_hpc.core.problem import Problem
from bss_hpc.gp.additive import standardised
from bss_hpc.gp.posterior import Posterior
from bss_hpc.gp.spec import SCORES
from bss_hpc.surrogate.elements import MOST_ELEMENTS, governing_elements, reduce_elements
from bss_hpc.surrogate.fitting import SEARCH_GROWTH, score, train
from bss_hpc.surrogate.model import Surrogate
from bss_hpc.surrogate.output_kinds import only_signs_tell
from bss_hpc.surrogate.remoteness import remoteness_of
from bss_hpc.surrogate.response import Response
from bss_hpc.surrogate.stacking import StackedResponse, base_of, is_ratio_best
from bss_hpc.surrogate.training_set import TrainingSet

# A `max` is learnt as one number if that predicts this many times better than its elements do, as
# for a sharp peak that travels along the list. One number can hide a second peak, hence the bias.
WHOLE_GAIN = 3.0


@dataclass
class Responses:
    """All the responses, with the numbers of calls at which they were last chosen and fitted."""

    members: list[Response]
    chosen_at: int = 0
    fitted_at: int = 0
    threshold: float | None = None

    def score(self, event: Event, training: TrainingSet, count: int) -> None:
        """Record how well each response predicted the last `count` calls that succeeded."""
        for response in self.members if count else []:
            if not _is_ragged(event, training, response):
                points, values = data_of(event, training, response)
                score(response, points[-count:], values[-count:])

    def surprise(self, count: int) -> float:
        """Return the worst response's root mean square error over its last `count` predictions.

        The unit is the calibrated deviation, so 1 is what the surrogate expects.
        """
        own = [(each.scores[-count:], each.spec) for each in self.members if count]
        sizes = [np.sqrt(np.mean(np.square(s))) / spec.inflation for s, spec in own if s and spec]
        return float(max(sizes, default=0.0))

    def omit_elements(self, event: Event, training: TrainingSet) -> bool:
        """Return whether some list is learnt only in part."""
        call, graph = training.good_calls[0], event.graph
        return any(
            len(each.elements) < len(call[graph.nodes[graph.places[each.key]][1]])
            for each in self.members
            if each.elements is not None
        )

    def require(self, elements: Mapping[str, Array]) -> None:
        """Have the next fit, and every later one, learn these elements of each `max` or `min`."""
        for each in self.members:
            if each.owner and each.owner in elements and each.elements is not None:
                each.required = np.union1d(each.elements, elements[each.owner])
        self.fitted_at = 0

    def refit(self, problem: Problem, training: TrainingSet, threshold: float) -> None:
        """Choose and fit the responses again, if there are new calls or the threshold has moved."""
        count = len(training.good_calls)
        moved = problem.thresholds and threshold != self.threshold
        if count == self.fitted_at and not moved:
            return
        anew = count >= SEARCH_GROWTH * self.chosen_at
        old = {(each.key, each.owner): each for each in self.members}
        chooser = _Chooser(problem, training, old, threshold, anew)
        self.members, self.fitted_at, self.threshold = chooser.choose(), count, threshold
        self.chosen_at = count if anew else self.chosen_at


@dataclass
class _Chooser:
    """One choice and fit of all the responses, which reuses the `old` ones by key and owner."""

    problem: Problem
    training: TrainingSet
    old: dict[tuple[str, str | None], Response]
    threshold: float
    anew: bool  # whether to weigh each list's elements against its whole again

    @property
    def event(self) -> Event:
        return self.problem.event

    def choose(self) -> list[Response]:
        """Return the fitted responses.

        An output that is a number is learnt as it is. A list under a `max` or `min` is learnt by
        its elements, and any other list as the number that it is reduced to. A history, which has
        an element for each time, is learnt whole, since every time has a probability of its own.
        """
        event, graph, threshold = self.event, self.event.graph, self.threshold
        shapes = self.training.good_calls[0]
        lists = {node for name, node in event.outputs.items() if np.ndim(shapes[name])}
        histories = self._histories(lists)
        others = lists - histories.keys()
        reduced = {
            node: sorted(own)
            for node in event.reductions
            if (own := others & set(graph.below(graph.operands(node), event.reductions)))
        }
        chosen = [self._fitted(node, None, np.arange(size)) for node, size in histories.items()]
        whole = jumping = [] if histories else self._jumping(threshold)
        for node in reversed(reduced):
            if node not in whole and node in graph.below(event.roots, whole):
                by_element = self._by_element(node, reduced[node])
                chosen += by_element
                whole = whole if by_element else [*whole, node]
        outputs = set(event.outputs.values()) - lists
        numbers = [node for node in graph.below(event.roots, whole) if node in {*whole, *outputs}]
        (target, *_) = event.targets
        # A number that is compared with the threshold is learnt about it, in the event's sign.
        if not event.limits and (
            numbers == [target] or graph.nodes[target] == ("negate", (*numbers,))
        ):
            return [self._fitted(target, threshold=threshold)]
        edges = {node: threshold if node in jumping else None for node in numbers}
        return [*(self._fitted(node, threshold=edge) for node, edge in edges.items()), *chosen]

    def _histories(self, lists: set[int]) -> dict[int, int]:
        """Return the length of each of these outputs that enters a watched list, by node."""
        graph, call = self.event.graph, self.training.good_calls[0]
        shaping = graph.shaping(node for node, length in self.event.watched if length > 1)
        return {node: len(call[graph.nodes[node][1]]) for node in sorted(lists & shaping)}

    def _jumping(self, threshold: float) -> list[int]:
        """Return the targets of which only the sign is informative.

        These are learnt in place of the outputs that they are made of.
        """
        event, found = self.event, []
        points = event.snap(self.training.points[~self.training.failed])
        for target, values in zip(event.targets, self.training.values, strict=True):
            if self.problem.thresholds and event.graph.names([target]).keys() & event.outputs:
                own = Response(key="", basis=event.basis([target])).project(points)
                if only_signs_tell(own, values, threshold):
                    found.append(target)
        return found

    def _by_element(self, node: int, lists: list[int]) -> list[Response]:
        """Return a reduction's lists fitted by element, or nothing if one number is better."""
        event, training, key = self.event, self.training, self.event.graph.keys[node]
        trial = [Response(key=event.graph.keys[each], owner=key) for each in lists]
        if event.graph.action(node) not in EXTREMES or any(
            _is_ragged(event, training, each) for each in trial
        ):
            return []
        if self._stacked(node):  # The coarse model has the elements, though it may have others.
            return []
        if not event.graph.is_elementwise(event.graph.operands(node)[0], lists):
            return []
        if (key, None) in self.old and not self.anew:
            return []
        old = self.old.get((trial[0].key, key), trial[0])
        known = None if self.anew else old.elements
        elements = governing_elements(event, training, node, lists, known)
        if old.required is not None:
            elements = np.union1d(elements, old.required)
        responses = [self._fitted(each, key, elements) for each in lists]
        length = len(training.good_calls[0][event.graph.nodes[lists[0]][1]])
        if length <= MOST_ELEMENTS or not self.anew:
            return responses
        left_out = {
            each: _left_out(response).T for each, response in zip(lists, responses, strict=True)
        }
        guesses = np.array([reduce_elements(event, training, node, left_out, elements)])
        errors = np.r_[guesses, [_left_out(self._fitted(node))]] - training.numbers[key]
        by_element, as_one = np.linalg.norm(errors, axis=1)
        return [] if by_element > WHOLE_GAIN * as_one else responses

    def _fitted(
        self,
        node: int,
        owner: str | None = None,
        elements: Array | None = None,
        threshold: float | None = None,
    ) -> Response:
        """Return the response of a node of the event's graph, fitted to all the calls."""
        key = self.event.graph.keys[node]
        response = self.old.get((key, owner)) or Response(key=key, owner=owner)
        if owner is None and self.training.coarse:
            response = _continued(response, self._stacked(node, elements))
            threshold = None if isinstance(response, StackedResponse) else threshold
        response.basis, response.elements = self.event.basis([node]), elements
        shapes, space = None, self.event.space
        basis = np.eye(self.problem.dimension) if response.basis is None else response.basis
        if space:  # Correlated inputs too are learnt in their own normal scores.
            rows, axes = self.event.input_axes(basis)
            response.basis = response.basis if space.factor is None else axes
            shapes = standardised(space.own_values(SCORES)[rows])
        response.may_jump = bool(self.problem.thresholds)
        points, values = data_of(self.event, self.training, response)
        train(
            response,
            points,
            values,
            threshold,
            self.training.replicate_pairs,
            self.problem.noise,
            shapes,
            self._remoteness(node if owner is None else self.event.graph.places[owner]),
        )
        if isinstance(response, StackedResponse):
            response.straighten()
        return response

    def _stacked(self, node: int, elements: Array | None = None) -> StackedResponse | None:
        """Return a new response that builds on the coarse model, if that explains the node."""
        event, training, key = self.event, self.training, self.event.graph.keys[node]
        if not (base := base_of(event, node, training.coarse)):
            return None
        response = StackedResponse(key=key, elements=elements, base=base, is_ratio=False)
        fine = data_of(event, training, Response(key=key, elements=elements))[1]
        is_noisy = len(training.replicate_pairs) > 0  # A noise is reported in the output's units.
        was_ratio = getattr(self.old.get((key, None)), "is_ratio", None)
        coarse = _coarse_values(event, training, response)
        is_ratio = is_ratio_best(coarse, fine, not is_noisy, was_ratio)
        return None if is_ratio is None else replace(response, is_ratio=is_ratio)

    def _remoteness(self, node: int) -> Array:
        """Return how far each call is from failing any of the targets that a node enters.

        No call is remote from the evidence, which may lie anywhere.
        """
        event, life = self.event, self.problem.life
        if life and node in event.graph.below(each.node for each in life.evidence):
            return np.zeros(self.training.values.shape[1])
        enters = [node in event.graph.below([target]) for target in event.targets]
        gaps = self.threshold - self.training.values[enters]
        return remoteness_of(gaps, self.problem.seen.shape[1])


def _continued(old: Response, stacked: StackedResponse | None) -> Response:
    """Return the response to fit. It keeps the old one's process if it models the same thing."""
    if not isinstance(old, StackedResponse):
        return stacked or old
    if stacked is None:
        return Response(key=old.key)
    return replace(old, base=stacked.base) if old.is_ratio == stacked.is_ratio else stacked


def _coarse_values(event: Event, training: TrainingSet, response: StackedResponse) -> Array:
    """Return the coarse surrogate's values, (n,) or (n, k), at the calls that succeeded."""
    points = training.points[~training.failed]
    empty = Surrogate(event=event, responses=(), points=points, threshold=0.0, gate=0)
    return empty.coarse_values(response, points).T


def _is_ragged(event: Event, training: TrainingSet, response: Response) -> bool:
    """Return whether a response is a list whose length varies between calls, as by remeshing."""
    name = event.graph.nodes[event.graph.places[response.key]][1]
    return bool(response.owner) and len({np.size(call[name]) for call in training.good_calls}) > 1


def data_of(event: Event, training: TrainingSet, response: Response) -> tuple[Array, Array]:
    """Return a response's points, in its own coordinates, and its values (n,) or (n, k).

    Only the calls that succeeded are included.
    """
    node = event.graph.places[response.key]
    points = response.project(event.snap(training.points[~training.failed]))
    if response.elements is None:
        values = np.array(training.numbers[response.key])
    else:
        name = event.graph.nodes[node][1]
        values = np.array([call[name][response.elements] for call in training.good_calls])
    if isinstance(response, StackedResponse):
        values = response.separated(_coarse_values(event, training, response), values)
    return points, values


def _left_out(response: Response) -> Array:
    """Return the leave-one-out prediction of a response at each call."""
    assert response.spec is not None
    return Posterior(response.spec).validate_outputs()[0]
