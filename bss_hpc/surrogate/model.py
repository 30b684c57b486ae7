"""The surrogate of the event: the job's own arithmetic, applied to the predicted outputs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from bss_hpc.core.arrays import Array
from bss_hpc.core.event import Event
from bss_hpc.core.gates import Gate, fold, governing, members
from bss_hpc.core.problem import MANY_INPUTS, Problem
from bss_hpc.core.streams import stream
from bss_hpc.core.sweep import CrossSection
from bss_hpc.gp.posterior import Posterior
from bss_hpc.gp.sheets import posterior_of
from bss_hpc.gp.spec import Warp
from bss_hpc.sampling.smc import Predictive
from bss_hpc.surrogate.elements import signed_operand
from bss_hpc.surrogate.error_classifier import Classifier
from bss_hpc.surrogate.output_kinds import is_kinked
from bss_hpc.surrogate.response import Response
from bss_hpc.surrogate.rounding import rounding_edge
from bss_hpc.surrogate.stacking import StackedResponse
from bss_hpc.surrogate.training_set import TrainingSet

LEAST_PROBABILITY = 1e-50  # A search for the event gives up below this probability.
# A target's deviation is found by moving each response this many of its own deviations. So long a
# secant also counts an element or a side that does not govern at the medians, but might.
SECANT_REACH = 3.0
SPREAD_POINTS = 256  # A spread is only a unit, so an error of a tenth does no harm.
# Margins are rounded to this share of their spread, so that no result depends on their units.
RESOLUTION = 2.0**-20
FARTHEST_MARGIN = 1e9  # In spreads. It stands for an infinite margin, and for one with no value.
LEAST_INFLATION = 0.05  # With no deviation at all, a search could not climb to the event.
MOST_LANDMARKS = 300  # Each starts a search chain, so their number bounds the time of a round.
# The step, in deviations of the inputs, of the differences that carry a gradient through the job's
# arithmetic. It is long enough for the rounding of margins not to matter.
GRADIENT_STEP = 0.02
GRADIENT_BLOCK = 2**20  # Those differences hold about this many numbers at once.


@dataclass(frozen=True)
class _Group:
    """Responses of which no two enter the same target, so that they can be varied together.

    One evaluation of the event then shows the effect of each.
    """

    members: list[int]  # the places of the responses
    sources: Array  # (J,): the place of the member that enters each target, or −1 if none does


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """The model of the event, which predicts its J targets from the learnt responses.

    The event is that the targets, joined by the `gate`, exceed `threshold`. If `tail` is given, the
    threshold is instead the one that is exceeded with that probability.

    A *level* is a target's value in the units of `predictive`. A target that is itself the only
    response is Gaussian once it is warped. Any other target is taken as Gaussian to first order,
    and the margin of a limit is divided by its spread.
    """

    event: Event
    responses: Sequence[Response]
    points: Array  # (n, d): the points of the calls that the responses were fitted to
    threshold: float
    gate: Gate
    tail: float | None = None
    classifier: Classifier | None = None
    error_is_event: bool = False
    calibrated: bool = True
    is_centred: bool = False  # whether a process's mean is held at the threshold, not estimated
    # At one design value, `points` holds only the calls that were made there. The responses were
    # fitted to `whole_points`, which have the design value as a further coordinate.
    section: CrossSection | None = None
    whole_points: Array | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        training: TrainingSet,
        responses: Sequence[Response],
        threshold: float,
    ) -> "Surrogate":
        """Return the surrogate of a problem's event, with the responses as last fitted."""
        assert responses[0].spec is not None
        whole = cls(
            event=problem.event,
            responses=responses,
            points=training.points[~training.failed][: len(responses[0].spec.points)],
            threshold=threshold,
            gate=problem.event.gate,
            tail=problem.probability,
            classifier=training.classifier(problem.whole),
            error_is_event=problem.on_failure == "event",
        )
        return whole.in_section(problem.section, problem.event) if problem.section else whole

    def in_section(self, section: CrossSection, event: Event) -> "Surrogate":
        """Return the surrogate of the event at one design value, with the same responses."""
        return replace(
            self,
            event=event,
            points=section.lower(self.calls[section.holds(self.calls)]),
            classifier=self.classifier and self.classifier.in_section(section),
            section=section,
            whole_points=self.calls,
        )

    @property
    def calls(self) -> Array:
        """Return the points of all the calls that the responses were fitted to."""
        return self.points if self.whole_points is None else self.whole_points

    @property
    def dimension(self) -> int:
        """Return the number of coordinates of a point."""
        return int(self.points.shape[1])

    @cached_property
    def posteriors(self) -> list[Posterior]:
        """Return the posterior of each response."""
        specs = (each.spec for each in self.responses)
        if self.is_centred:
            return [Posterior(spec, calibrated=False, constant=0.0) for spec in specs if spec]
        return [posterior_of(spec, calibrated=self.calibrated) for spec in specs if spec]

    @cached_property
    def part_count(self) -> int:
        """Return how many numbers are learnt, counting each element of a list."""
        return sum(np.size(each.variance) for each in self.posteriors)

    @property
    def has_corners(self) -> bool:
        """Return whether the targets are computed from responses, and so may join conditions."""
        return self.warp is None

    @property
    def has_scatter(self) -> bool:
        """Return whether some response has a real noise that counts in the probability."""
        return any(each.spec.scatter for each in self.posteriors)

    @property
    def has_many_inputs(self) -> bool:
        """Return whether some response depends on more than `MANY_INPUTS` coordinates."""
        return any(each.spec.points.shape[1] > MANY_INPUTS for each in self.posteriors)

    @property
    def is_continuous(self) -> bool:
        """Return whether every call near the event's edge tells how far from the edge it lies."""
        specs = (each.spec for each in self.posteriors)
        return self.classifier is None and not any(spec.sites or spec.divide for spec in specs)

    @cached_property
    def continuous_between(self) -> tuple[float, float] | None:
        """Return the levels between which a call tells how far from the event's edge it lies."""
        if self.classifier or self.jumps or self.is_kinked:
            return None
        if self.warp is None:  # A plateau of a response is then part of the predicted targets.
            return -math.inf, math.inf
        return float(self.warp.forward(self.warp.floor)), float(
            self.warp.forward(self.warp.ceiling)
        )

    @cached_property
    def is_kinked(self) -> bool:
        """Return whether the calls show a kink at the threshold, which the processes smooth out."""
        if not len(self.points):
            return False
        return is_kinked(*(fold(self.gate, each) - self.level for each in self.left_out()))

    @property
    def is_noisy(self) -> bool:
        """Return whether replicates have shown that some response is noisy."""
        return any(each.spec.is_noisy for each in self.posteriors)

    @property
    def tells_only_signs(self) -> bool:
        """Return whether some response knows only on which side of the threshold each call is."""
        return any(each.spec.tells_only_signs for each in self.posteriors)

    @property
    def jumps(self) -> bool:
        """Return whether some response is modelled as discontinuous."""
        return self.tells_only_signs or any(each.spec.divide for each in self.posteriors)

    @property
    def has_plateau(self) -> bool:
        """Return whether some response is fitted to values beside a plateau, which bounds it."""
        specs = (each.spec for each in self.posteriors)
        return any(spec.sites and not spec.tells_only_signs for spec in specs)

    @cached_property
    def warp(self) -> Warp | None:
        """Return the target's warp if the target is itself the only response, or else None."""
        is_own = self._is_target_learnt and not self._stacked
        return self.posteriors[0].spec.warp if is_own else None

    @property
    def _is_target_learnt(self) -> bool:
        """Return whether the target is itself the only response."""
        return not self.event.limits and self._nodes == list(self.event.targets)

    @cached_property
    def level(self) -> float:
        """Return the threshold as a level, allowing for outputs printed with few digits."""
        if self.warp is None:
            if not (self._is_target_learnt and len(self.points)):
                return self.threshold
            return rounding_edge(self.left_out()[0][0], self.threshold)  # It has a coarse base.
        spec = self.posteriors[0].spec
        edge = (
            self.threshold if spec.tells_only_signs else rounding_edge(spec.outputs, self.threshold)
        )
        return float(self.warp.forward(edge))

    @property
    def landmarks(self) -> Array:
        """Return the latest calls and the failed ones, as starts of a search for the event."""
        latest = self.calls[-MOST_LANDMARKS:]
        latest = self.section.lower(latest) if self.section else latest
        return latest if self.classifier is None else np.vstack([latest, self.classifier.failed])

    @cached_property
    def spreads(self) -> Array:
        """Return roughly the deviation (J, 1) of each target under the inputs' own law."""
        points = stream(0, "spreads").standard_normal((SPREAD_POINTS, self.dimension))
        targets = np.nan_to_num(self.targets(points), nan=0.0, posinf=0.0, neginf=0.0)
        low, high = np.quantile(targets, [0.16, 0.84], axis=1)
        options = np.array([(high - low) / 2, np.abs(targets).max(axis=1), np.ones(len(low))])
        return options[np.argmax(options > 0, axis=0), np.arange(len(low)), None]

    @property
    def flat_limits(self) -> list[str]:
        """Return the names of the limits whose outputs have been the same in every call."""
        pairs = zip(self._nodes, self.responses, strict=True)
        flat = {n: each.is_flat and not isinstance(each, StackedResponse) for n, each in pairs}
        limits = [j for j in members(self.gate) if self.event.limits]
        under = {j: flat.keys() & self.event.graph.below([self.event.targets[j]]) for j in limits}
        return [self.event.limits[j] for j, own in under.items() if own and all(map(flat.get, own))]

    def output(self, level: Any) -> Any:
        """Return the target's value that a level, or each level of an array, stands for."""
        value = level if self.warp is None else self.warp.inverse(level)
        return value if np.ndim(value) else float(value)

    def in_levels(self, targets: Array) -> Array:
        """Return the targets' values (J, n) as levels, which are the units of `predictive`."""
        if self.warp is not None:
            return self.warp.forward(targets)
        if not self.event.limits:
            return targets
        return np.round(targets / self.spreads / RESOLUTION) * RESOLUTION

    def inputs(self, points: Array) -> dict[int, Any]:
        """Return what is known at the points (n, d) without any response of this surrogate.

        That is the event's inputs by node, and the coarse value under each stacked response by the
        complement of its place.
        """
        coarse = {~place: self.coarse_values(own, points) for place, own in self._stacked.items()}
        return self.event.given_inputs(points) | coarse

    def coarse_values(self, response: StackedResponse, points: Array) -> Array:
        """Return the values, (n,) or (k, n), of the coarse surrogate under a response."""
        if response.key not in self._bases:
            node = self.event.graph.places[response.key]
            event = replace(self.event, targets=(node,), limits=(), gate=0, watched=())
            self._bases[response.key] = replace(self, event=event, responses=response.base)
        base = self._bases[response.key]
        given = base._given(base.inputs(points), base.medians(points))
        return base.event.graph.evaluate(base.event.targets, given)[0]

    def targets(self, points: Array) -> Array:
        """Return the targets (J, n) that the responses' medians give at the points (n, d)."""
        return self._targets(self.inputs(points), self.medians(points), len(points))

    def medians(self, points: Array) -> list[Array]:
        """Return the predicted median of each response, (n,) or (n, k), at the points (n, d)."""
        pairs = zip(self.posteriors, self._projections(points), strict=True)
        return [posterior.spec.warp.inverse(posterior.mean(own)) for posterior, own in pairs]

    def means(self, points: Array) -> list[Array]:
        """Return the mean of each warped response, (n,) or (n, k), at the points (n, d)."""
        pairs = zip(self.posteriors, self._projections(points), strict=True)
        return [posterior.mean(own) for posterior, own in pairs]

    def watched(self, inputs: Mapping[int, Array], warped: Sequence[Array]) -> Array:
        """Return the event's watched values (W, n), from its inputs and the warped responses."""
        pairs = zip(self.posteriors, warped, strict=True)
        values = [posterior.spec.warp.inverse(each) for posterior, each in pairs]
        return self.event.watched_values(self._given(inputs, values), len(warped[0]))

    def predictive(self, points: Array) -> Predictive:
        """Return the predicted distribution of the targets, as levels, at the points (n, d)."""
        mean, parts = self._propagate(points)
        std = parts[0] if len(parts) == 1 else np.linalg.norm(parts, axis=0)
        if self.classifier is None:
            return Predictive(mean, std, self.gate)
        margins = self.classifier.margins(points)
        if self.error_is_event:
            return Predictive(mean, std, self.gate, floor=margins)
        return Predictive(mean, std, self.gate, ceiling=-margins)

    def mean(self, points: Array) -> Array:
        """Return the means (J, n) of `predictive` at the points, without the cost of deviations."""
        if not self._follows_posterior_means:
            return self.predictive(points).mean
        return self._levels_from(points, self.means(points))

    def gradient(self, points: Array, rows: Array) -> Array:
        """Return the gradient (n, d) at each point of the `mean` of the target in `rows` (n,).

        The gradients of the responses are analytic, and only the responses that a target needs are
        predicted. Central differences carry them through the job's own arithmetic.
        """
        found = np.empty(points.shape)
        steps = GRADIENT_STEP * np.vstack([np.eye(self.dimension), -np.eye(self.dimension)])
        size = max(GRADIENT_BLOCK // (len(steps) * (self.dimension + self.part_count)), 1)
        for row in np.unique(rows).tolist():
            places = np.flatnonzero(rows == row)
            for block in np.array_split(places, math.ceil(len(places) / size)):
                levels = self._levels_nearby(points[block], steps, row)
                ahead, behind = np.split(levels.reshape(len(block), -1), 2, axis=1)
                found[block] = (ahead - behind) / (2 * GRADIENT_STEP)
        return found

    def correlation(self, points: Array, observed: bool = False) -> Array:
        """Return the correlation (m, m) of the governing targets' errors at the points (m, d).

        The errors of different responses are independent, and those of one list's elements move
        together. `observed` is as in `Posterior.correlation`.
        """
        if self.warp is not None:
            return self.posteriors[0].correlation(self._projections(points)[0], observed)
        mean, parts = self._propagate(points)
        parts /= (std := np.linalg.norm(parts, axis=0))
        rows = governing(self.gate, (mean - self.level) / std)
        total = np.zeros((len(points), len(points)))
        for group, part in zip(self._groups, parts, strict=True):
            shares, sources = part[rows, np.arange(len(points))], group.sources[rows]
            for place in np.unique(sources[(sources >= 0) & (shares > 0)]):
                own = np.flatnonzero(sources == place)
                projected = self.project(self.responses[place], points[own])
                correlation = self.posteriors[place].correlation(projected, observed)
                total[np.ix_(own, own)] += np.outer(shares[own], shares[own]) * correlation
        return total

    def left_out(self) -> tuple[Array, Array]:
        """Return the targets (J, n) at the calls as levels, and their leave-one-out predictions."""
        inputs = self.inputs(self.points)
        own = self.section.holds(self.calls) if self.section else slice(None)
        known = [each.spec.outputs[own] for each in self.posteriors]
        guessed = [each.validate_outputs()[0][own] for each in self.posteriors]
        first, second = (self._targets(inputs, each, len(self.points)) for each in (known, guessed))
        return self.in_levels(first), self.in_levels(second)

    def elements(self, points: Array) -> Array:
        """Return the element (J, n), from 1, that governs each target's first list, or else 0."""
        step = self.event.space.layout.rows_at_once if self.event.space else len(points)
        if len(points) > step:
            return np.hstack(
                [self.elements(points[i : i + step]) for i in range(0, len(points), step)]
            )
        graph, values = self.event.graph, self.medians(points)
        given = self._given(self.inputs(points), values)
        found = np.zeros((len(self.event.targets), len(points)), dtype=int)
        learnt_whole = {each.key for each in self.responses if each.owner is None}
        for row, target in enumerate(self.event.targets):
            for node in reversed(self.event.extremes([target])):
                lists, elements = self._lists_under(node, values)
                if graph.keys[node] in learnt_whole:
                    continue
                (operand,) = graph.evaluate(graph.operands(node), given | lists, elements)
                if np.ndim(operand) == 2:
                    sign = 1 if graph.action(node) == "largest" else -1
                    winners = np.argmax(sign * operand, axis=0)
                    found[row] = 1 + (winners if elements is None else elements[winners])
        return found

    def distance_to_calls(self, point: Array) -> float:
        """Return how far a point (1, d) is from the nearest call, in the inputs that matter."""
        distances = [0.0]
        for response, posterior in zip(self.responses, self.posteriors, strict=True):
            own = self.project(response, point)
            calls = posterior.spec.points[:, : own.shape[1]]  # without the column of a jump's side
            distances.append(float(np.linalg.norm(calls - own, axis=1).min()))
        return max(distances)

    def winners(self, points: Array, owner: int) -> Array:
        """Return the element, counted from 0, that governs one `max` or `min` at each point."""
        values = self.medians(points)
        lists, elements = self._lists_under(owner, values)
        assert elements is not None
        given = self._given(self.inputs(points), values) | lists
        return elements[signed_operand(self.event, owner, given, elements).argmax(axis=0)]

    def noises(self, threshold: float) -> dict[str, float]:
        """Return the deviation of the noise of each response that is known to be noisy, by name.

        It is taken at the threshold for a target that is learnt itself, and else at the median.
        """
        found = {}
        for node, posterior in zip(self._nodes, self.posteriors, strict=True):
            if (spec := posterior.spec).is_noisy:
                level = spec.warp.forward(threshold if self.warp else spec.warp.anchor)
                std = np.sqrt(spec.kernel.noise * np.max(posterior.variance))
                graph = self.event.graph
                name = graph.text(
                    graph.operands(node)[0] if graph.action(node) == "negate" else node
                )
                found[name] = float(np.ptp(spec.warp.inverse(level + np.array([-std, std])))) / 2
        return found

    def without_noise(self, known: bool = False) -> "Surrogate":
        """Return the surrogate without scatter.

        With `known`, all the fitted noise is taken as real noise, and so not as uncertainty.
        """
        specs = [posterior.spec for posterior in self.posteriors]
        quiet = (
            replace(spec, scatter=0.0, known_noise=spec.kernel.noise if known else spec.known_noise)
            for spec in specs
        )
        pairs = zip(self.responses, quiet, strict=True)
        return replace(self, responses=[replace(each, spec=spec) for each, spec in pairs])

    def with_noise(self) -> "Surrogate":
        """Return the surrogate of a single call's output, whose deviation holds all known noise."""
        specs = (replace(each.spec, scatter=each.spec.known_noise) for each in self.posteriors)
        pairs = zip(self.responses, specs, strict=True)
        return replace(self, responses=[replace(each, spec=spec) for each, spec in pairs])

    def alone(self, limit: int) -> "Surrogate":
        """Return the surrogate of one limit, which predicts only the responses that it needs."""
        target, name = self.event.targets[limit], self.event.limits[limit]
        event = replace(self.event, targets=(target,), limits=(name,), gate=0, watched=())
        needed = list(compress(self.responses, self._enters[:, limit]))
        return replace(self, event=event, responses=needed, gate=0, classifier=None)

    def at_its_word(self) -> "Surrogate":
        """Return the surrogate with hardly any uncertainty, whose event is that of its means."""
        specs = (replace(each.spec, inflation=LEAST_INFLATION) for each in self.posteriors)
        pairs = zip(self.responses, specs, strict=True)
        return replace(self, responses=[replace(each, spec=spec) for each, spec in pairs])

    def uncalibrated(self) -> "Surrogate":
        """Return the surrogate with the Gaussian processes' own deviations, not widened."""
        return replace(self, calibrated=False)

    def project(self, response: Response, points: Array) -> Array:
        """Return the points (n, d) in the coordinates of a response's Gaussian process."""
        return response.project(self._as_called(points))

    def _projections(self, points: Array) -> list[Array]:
        """Return the points (n, d) in the coordinates of each response."""
        called = self._as_called(points)
        return [response.project(called) for response in self.responses]

    def _as_called(self, points: Array) -> Array:
        """Return the points as calls have them: with discrete states, and any design value."""
        points = self.event.snap(points)
        return self.section.lift(points) if self.section else points

    @cached_property
    def _stacked(self) -> dict[int, StackedResponse]:
        """Return the responses that build on a coarse model, by their places."""
        places = enumerate(self.responses)
        return {place: each for place, each in places if isinstance(each, StackedResponse)}

    @cached_property
    def _bases(self) -> dict[str, "Surrogate"]:
        """Return the cache of the coarse surrogates, by the key of the response above each."""
        return {}

    @cached_property
    def _nodes(self) -> list[int]:
        """Return the node of each response in the event's graph."""
        return [self.event.graph.places[each.key] for each in self.responses]

    @cached_property
    def _reductions(self) -> list[int]:
        """Return the reductions of learnt lists and those within them, the inner ones first.

        Each has to be evaluated by itself, because it has its own selection of elements.
        """
        graph, learnt = self.event.graph, set(self._nodes)
        owners = [graph.places[key] for key in self._lists_by_owner if key is not None]
        live = set(graph.below(self.event.roots, learnt)) - learnt
        live &= set(graph.below(owners, learnt))
        return [node for node in self.event.reductions if node in live]

    @cached_property
    def _lists_by_owner(self) -> dict[str | None, list[int]]:
        """Return the places of the responses, by the key of the `max` or `min` that they serve."""
        found: dict[str | None, list[int]] = {}
        for place, response in enumerate(self.responses):
            found.setdefault(response.owner, []).append(place)
        return found

    @cached_property
    def _enters(self) -> Array:
        """Return whether each response enters each target, as an array (responses, J)."""
        graph, learnt = self.event.graph, set(self._nodes)
        entries = [graph.places[each.owner or each.key] for each in self.responses]
        found = np.zeros((len(entries), len(self.event.targets)), dtype=bool)
        for row, target in enumerate(self.event.targets):
            live = set(graph.below([target], learnt))
            found[:, row] = [node in live for node in entries]
        return found

    @cached_property
    def _groups(self) -> list[_Group]:
        """Return the responses in few groups. There is one, even if there is no response."""
        groups = [_Group([], np.full(len(self.event.targets), -1))]
        for place, enters in enumerate(self._enters):
            group = next((each for each in groups if np.all(each.sources[enters] < 0)), None)
            if group is None:
                groups.append(group := _Group([], np.full(len(enters), -1)))
            group.members.append(place)
            group.sources[enters] = place
        return groups

    @cached_property
    def _single_limits(self) -> list["Surrogate"]:
        """Return a surrogate for each target, which has that target alone."""
        count = len(self.event.targets)
        return [self.alone(limit) for limit in range(count)] if count > 1 else []

    @cached_property
    def _follows_posterior_means(self) -> bool:
        """Return whether the means of `predictive` are functions of the posterior means.

        They are not for an output with two branches, nor in a subclass with its own `predictive`.
        """
        has_branches = any(each.spec.divide for each in self.posteriors)
        return not has_branches and type(self).predictive is Surrogate.predictive

    def _levels_nearby(self, points: Array, steps: Array, row: int) -> Array:
        """Return one target's mean (n s,) at each of n points moved by each of s small steps.

        Each response is replaced by its tangent plane at the point.
        """
        moved = (points[:, None] + steps).reshape(-1, self.dimension)
        if not self._follows_posterior_means:
            return self.predictive(moved).mean[row]
        part, means = self._single_limits[row] if self._single_limits else self, []
        projections = part._projections(points), part._projections(moved)
        for posterior, origins, ends in zip(part.posteriors, *projections, strict=True):
            shifts = ends.reshape(len(points), len(steps), -1) - origins[:, None]
            mean = posterior.mean(origins)
            slopes = posterior.gradient(origins).reshape(len(points), -1, origins.shape[1])
            tangent = mean.reshape(len(points), 1, -1) + shifts @ slopes.transpose(0, 2, 1)
            means.append(tangent.reshape(len(moved), *mean.shape[1:]))
        return part._levels_from(moved, means)[0]

    def _levels_from(self, points: Array, means: Sequence[Array]) -> Array:
        """Return the targets (J, n) as levels, given the responses' warped values at the points."""
        if self.warp is not None:
            return means[0][None]
        pairs = zip(self.posteriors, means, strict=True)
        medians = [posterior.spec.warp.inverse(mean) for posterior, mean in pairs]
        targets = self._targets(self.inputs(points), medians, len(points))
        return self._finite_levels(targets)

    def _finite_levels(self, targets: Array) -> Array:
        """Return the targets (J, n) as finite levels. One with no value counts as far below."""
        far = FARTHEST_MARGIN * (1.0 if self.event.limits else self.spreads)
        return np.minimum(np.fmax(self.in_levels(targets), -far), far)

    def _propagate(self, points: Array) -> tuple[Array, Array]:
        """Return the targets' means (J, n), and the deviation (groups, J, n) due to each group."""
        pairs = zip(self.posteriors, self._projections(points), strict=True)
        predictions = [posterior.predict(own) for posterior, own in pairs]
        if self.warp is not None:
            return predictions[0][0][None], predictions[0][1][None, None]
        # Each response has three values: its median, and the two ends of its secant.
        reaches = np.array([0, -SECANT_REACH, SECANT_REACH])
        values = [
            posterior.spec.warp.inverse(mean + np.multiply.outer(reaches, std))
            for posterior, (mean, std) in zip(self.posteriors, predictions, strict=True)
        ]
        inputs, medians = self.inputs(points), [each[0] for each in values]
        middle = self._targets(inputs, medians, len(points))
        parts = np.zeros((len(self._groups), *middle.shape))
        for group, part in zip(self._groups, parts, strict=True):
            for end in (1, 2):
                moved = medians.copy()
                for place in group.members:
                    moved[place] = values[place][end]
                np.fmax(part, np.abs(self._targets(inputs, moved, len(points)) - middle), out=part)
        parts /= SECANT_REACH * RESOLUTION * self.spreads
        np.ceil(np.minimum(parts, FARTHEST_MARGIN / RESOLUTION, out=parts), out=parts)
        parts[0][~parts.any(axis=0)] = 1  # Every target has at least the deviation of its rounding.
        parts *= RESOLUTION * (1.0 if self.event.limits else self.spreads)
        return self._finite_levels(middle), parts

    def _targets(self, inputs: Mapping[int, Array], values: Sequence[Array], count: int) -> Array:
        """Return the targets (J, n), computed from the inputs and the responses' values."""
        return self.event.evaluate(self._given(inputs, values), count)

    def _given(self, inputs: Mapping[int, Array], values: Sequence[Array]) -> dict[int, Array]:
        """Return the values of the inputs, the learnt numbers and the reductions, by node."""
        learnt = zip(self._nodes, self.responses, values, strict=True)
        given = {**inputs, **{node: value.T for node, each, value in learnt if each.owner is None}}
        for place, response in self._stacked.items():
            given[self._nodes[place]] = response.joined(inputs[~place], values[place].T)
        for node in self._reductions:
            lists, elements = self._lists_under(node, values)
            (given[node],) = self.event.graph.evaluate([node], given | lists, elements)
        return given

    def _lists_under(
        self, owner: int, values: Sequence[Array]
    ) -> tuple[dict[int, Array], Array | None]:
        """Return the learnt lists (k, n) under a reduction, by node, and the elements they hold."""
        lists, elements = {}, None
        for place in self._lists_by_owner.get(self.event.graph.keys[owner], []):
            lists[self._nodes[place]], elements = values[place].T, self.responses[place].elements
        return lists, elements
