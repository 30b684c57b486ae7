"""Reads the parameters that are expressions, and builds the inputs' space with its dependence."""

import copy
import graphlib
from collections.abc import Collection, Mapping

import numpy as np

from bss_hpc.core.arrays import Array, unit_rows
from bss_hpc.core.expression import loads, parse_expression
from bss_hpc.core.graph import Graph
from bss_hpc.core.spelling import quote
from bss_hpc.core.streams import stream
from bss_hpc.inputs import InputSpace
from bss_hpc.inputs.conditional import Conditional
from bss_hpc.inputs.copulas import build_copula
from bss_hpc.inputs.dependence import CHECKED_RADIUS, Dependence
from bss_hpc.inputs.marginals import Constant, Discrete, Marginal, Normal
from bss_hpc.inputs.seeds import Seed
from bss_hpc.job import values
from bss_hpc.job.copulas import check_pair
from bss_hpc.job.event import Derived
from bss_hpc.job.inputs import (
    Statement,
    build_space,
    expressions_of,
    marginal_of,
    parameters_of,
)
from bss_hpc.job.mistakes import Mistakes
from bss_hpc.job.tables import Correlation, Statements

TRIED = 2000  # the points of each kind at which a conditional input's parameters are tried


class ConstantScope:
    """A graph of what is known before any call, with the values of the constants by node.

    The constants that are `varied` have no value.
    """

    def __init__(self, inputs: Statements, derived: Derived, varied: Collection[str]) -> None:
        self.graph, self.names = Graph(), dict.fromkeys([*inputs, *derived.programs])
        self.derived = self.graph.define(derived.program(of_inputs=True))  # the nodes, by name
        self.constants = {
            self.graph.add("name", name): np.array([stated.get("elements", stated["value"])]).T
            for name, stated in inputs.items()
            if stated.get("distribution") == "constant" and name not in varied
        }


class Parameters:
    """The inputs' statements, with their expressions worked out as far as constants allow.

    In `settled`, an expression of constants has become its number, and the statement of an input
    with a mistake is empty. The inputs that still have an expression are in `conditionals`. A
    constant that a [design] varies counts as uncertain.
    """

    def __init__(
        self,
        statements: Mapping[str, Mapping[str, object]],
        derived: Derived,
        varied: Collection[str],
        mistakes: Mistakes,
    ) -> None:
        self.settled: dict[str, Statement] = {name: dict(s) for name, s in statements.items()}
        self.conditionals: dict[str, Conditional] = {}
        if not (written := [name for name, s in self.settled.items() if expressions_of(s)]):
            return
        self._scope = ConstantScope(self.settled, derived, varied)
        for name in written:
            before = len(mistakes)
            self._settle(name, mistakes)
            if len(mistakes) > before:
                self.settled[name] = {}
            mistakes.stop_if_many()

    def _settle(self, name: str, mistakes: Mistakes) -> None:
        stated, nodes = self.settled[name], {}
        for key, text in expressions_of(stated).items():
            with mistakes.at(f"inputs.{name}.{key}"):
                node = self._node_of(text)
                if (number := self._number(node)) is None:
                    nodes[key] = node
                else:
                    stated[key] = number
        if nodes:
            numbers = {key: v for key, v in parameters_of(stated).items() if key not in nodes}
            law = Conditional(stated["distribution"], numbers, self._scope.graph, nodes)
            self.conditionals[name] = law

    def _node_of(self, text: str) -> int:
        """Return the node of a parameter's expression, or raise ValueError."""
        try:
            program = parse_expression(text, self._scope.names)
        except ValueError as error:
            raise ValueError(
                f"must be a number, not {quote(text)}, or else an expression of inputs: {error}"
            ) from None
        for name in loads(program):
            if name not in self.settled and name not in self._scope.derived:
                raise ValueError(f"{name} needs an output, which is not known before the call")
        node = self._scope.graph.include(program, self._scope.derived)
        assert node is not None
        return node

    def _number(self, node: int) -> float | None:
        """Return a node's value if it is one number that only constants decide."""
        graph, constants = self._scope.graph, self._scope.constants
        if not constants.keys() >= set(graph.names([node]).values()):
            return None
        (value,) = graph.evaluate([node], constants)
        return None if np.ndim(value) == 2 else values.number(np.ravel(value)[0])


def dependent_space(
    parameters: Parameters,
    built: Mapping[str, Marginal],
    correlation: Correlation | None,
    mistakes: Mistakes,
) -> InputSpace:
    """Return the inputs' space, and add any mistakes in how the inputs depend on each other.

    `built` holds the marginals that are known already.
    """
    before, statements, marginals = len(mistakes), dict(parameters.settled), dict(built)
    for name, stated in parameters.settled.items():
        if stated and name not in marginals:
            statements[name] = {}
            with mistakes.at(f"inputs.{name}"):
                is_conditional = name in parameters.conditionals
                if is_conditional and "field" in stated:
                    raise ValueError(
                        "a field's parameters must be numbers; scale a fixed field under [derived]"
                    )
                marginals[name] = Normal(0.0, 1.0) if is_conditional else marginal_of(stated)
                statements[name] = stated
    conditionals = {name: law for name, law in parameters.conditionals.items() if statements[name]}
    kinds = {
        name: _kind(s, marginals.get(name), name in conditionals) for name, s in statements.items()
    }
    copulas = {}
    for name, stated in statements.items():
        if pair := stated.get("copula"):
            with mistakes.at(f"inputs.{name}.copula"):
                check_pair(name, pair["with"], kinds)
                copulas[name] = (
                    pair["with"],
                    build_copula(pair["family"], pair["tau"], pair.get("df")),
                )
    dependence = Dependence(copulas, conditionals)
    _check_order(dependence, mistakes)
    if correlation:
        _check_correlation(correlation, dependence, statements, mistakes)
    if len(mistakes) > before or not all(statements.values()):
        is_paired_wrongly = any(parameters.settled[n] and not s for n, s in statements.items())
        correlation = None if dependence or is_paired_wrongly else correlation
        dependence = Dependence()
    return build_space(statements, marginals, correlation, mistakes, dependence)


def _kind(stated: Statement, marginal: Marginal | None, is_conditional: bool) -> str | None:
    """Return words for what keeps an input from a copula, or None if nothing does."""
    if is_conditional:
        return "conditional"
    if stated.keys() & {"count", "field"}:
        return "a list"
    return {Constant: "a constant", Discrete: "discrete", Seed: "a seed"}.get(type(marginal))


def _check_order(dependence: Dependence, mistakes: Mistakes) -> None:
    """Add a mistake if the inputs depend on each other in a cycle."""
    try:
        graphlib.TopologicalSorter(dependence.parents).prepare()
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        mistakes.add(
            f"inputs.{cycle[0]}",
            f"it depends on itself, in the cycle {' -> '.join(cycle[:20])}; state one of these "
            "inputs without the others",
        )


def _check_correlation(
    correlation: Correlation,
    dependence: Dependence,
    statements: Mapping[str, Statement],
    mistakes: Mistakes,
) -> None:
    """Add a mistake for each input of [correlation] whose dependence is stated already."""
    for name in correlation.inputs:
        stated = statements[name]
        if name in dependence.copulas:
            cause = f"has a copula with {stated['copula']['with']}"
        elif name in dependence.conditionals:
            cause = "has parameters that vary"
        elif "count" in stated and "fit" in stated:
            cause = "is a list whose elements share a predictive fit"
        else:
            continue
        mistakes.add(
            "correlation.pairs",
            f"{name} {cause}, so it cannot be correlated as well; remove its pairs",
        )


def check_parameters(space: InputSpace, mistakes: Mistakes, context: str = "") -> None:
    """Add a mistake for each conditional input whose parameters can leave their range.

    `context` begins each message.
    """
    dependence, faulty = space.dependence, set[str]()
    for name in (name for name in dependence.order if name in dependence.conditionals):
        family = dependence.with_ancestors([name])
        if faulty & family:
            continue
        before, part = len(mistakes), copy.copy(space)
        laws = {each: law for each, law in dependence.conditionals.items() if each in family}
        part.dependence = Dependence(dependence.copulas, laws)
        try:
            _try_parameters(part, name)
        except ValueError as error:
            mistakes.add(f"inputs.{name}", f"{context}{error}")
        if len(mistakes) > before:
            faulty.add(name)
            mistakes.stop_if_many()


def _try_parameters(space: InputSpace, name: str) -> None:
    """Raise ValueError if an input has no distribution somewhere within CHECKED_RADIUS.

    The points tried lie along each ancestor's axis, along each parameter's gradient, and in random
    directions.
    """
    ancestors, layout = space.ancestor_coordinates(name), space.layout
    law, count = space.dependence.conditionals[name], len(ancestors)

    def values_at(own: Array) -> Array:
        points = np.zeros((len(own), space.dimension))
        points[:, ancestors] = own
        return space.from_scores(space.all_scores(points))

    tried = np.zeros((1, count))
    if count:
        near = values_at(np.r_[tried, 0.1 * np.eye(count)])
        varying = law.parameters(layout, near, layout.lengths.get(name, 1)).values()
        with np.errstate(all="ignore"):
            slopes = unit_rows(np.array([each[0, 1:] - each[0, 0] for each in varying]))
        lines = np.r_[np.eye(count), slopes[np.isfinite(slopes).all(axis=1)]]
        radii = np.linspace(-1, 1, max(TRIED // len(lines), 2))
        rng = stream(0, "parameters")
        random = unit_rows(rng.standard_normal((TRIED, count)))
        random *= np.minimum(rng.uniform(0, 1.5, (TRIED, 1)), 1)
        along = (radii[:, None, None] * lines).reshape(-1, count)
        tried = CHECKED_RADIUS * np.r_[tried, along, random]
    rows, distances = values_at(tried), np.linalg.norm(tried, axis=1)
    if len(bad := np.flatnonzero(~np.isfinite(rows[:, layout.places[name]]).all(axis=1))):
        nearest = bad[distances[bad].argmin()]
        where = f"{distances[nearest]:.1f} standard deviations from the medians"
        advice = f". That is {where}; bound the expression with max or min, or truncate its inputs"
        raise ValueError(space.fault(name, rows[nearest]) + (advice if distances[nearest] else ""))
