"""Which sampling method is to follow a surrogate method that has given no answer, and its cost."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from bss_hpc.core.problem import Problem
from bss_hpc.methods import METHODS, importance_calls, walk_calls

UNKNOWN_PROBABILITY = 1e-6  # stands in for a probability that the run has not found
RAREST = 1e-12  # the smallest probability for which a cost is given
FEW_DRAWS = 1e5  # Monte Carlo assumes nothing of the model, so it is named if it takes no more.


@dataclass(frozen=True)
class Successor:
    """The sampling method that can take over a run."""

    name: str
    usual_calls: float  # for an event of a simple shape
    calls: float  # for one that a surrogate could not learn


def successor(
    problem: Problem, probability: float | None, unsuited: Collection[str] = ()
) -> Successor | None:
    """Return the cheapest sampling method that can go on in the same run, if there is one.

    Importance sampling is quick only if a few Gaussians fit the event. Where they do not, it takes
    about as long as subset simulation, which assumes no shape.
    """
    is_eager = problem.options.get("schedule") == "eager"
    if _why_no_sampling(problem) or is_eager or problem.published or math.isfinite(problem.reach):
        return None
    assumed = _assumed(problem, probability)
    costs = _costs_of_suited(problem, assumed, unsuited)
    name = min(costs, key=costs.__getitem__)
    shapeless = walk_calls("subset", assumed, problem.target) if name == "importance" else 0
    return Successor(name, costs[name], max(costs[name], shapeless))


def handover_advice(
    problem: Problem, probability: float | None, unsuited: Collection[str] = ()
) -> str:
    """Return sentences that say with which budget this run would go on without its surrogate."""
    found = successor(problem, probability, unsuited)
    if found is None:
        return sampling_advice(problem, probability, unsuited)
    budget = rounded_up(found.calls + 2 * problem.max_calls)  # The surrogate is tried again first.
    text = (
        f"With method.max_calls = {budget}, the same command goes on by sampling "
        f'the true simulator ("{found.name}"). It may need that many calls'
    )
    if problem.probability is None:
        text += f" if the probability is near {_assumed(problem, probability):.1g}"
    return f"{text}, and stops as soon as it is accurate."


def rounded_up(calls: float) -> int:
    """Return a number of calls, rounded up to two digits."""
    unit = 10 ** max(math.floor(math.log10(calls)) - 1, 0)
    return int(math.ceil(calls / unit) * unit)


def sampling_advice(
    problem: Problem, probability: float | None, unsuited: Collection[str] = ()
) -> str:
    """Return sentences that name the cheapest sampling method which this job can use, and its cost.

    `probability` is the run's estimate, if it has one. The `unsuited` methods would meet the same
    trouble as the surrogate did.
    """
    if reason := _why_no_sampling(problem):
        return f"The sampling methods need no surrogate, but {reason}."
    assumed = _assumed(problem, probability)
    costs = _costs_of_suited(problem, assumed, unsuited)
    names = [min(costs, key=costs.__getitem__)]
    if names != ["monte-carlo"] and costs.get("monte-carlo", math.inf) <= FEW_DRAWS:
        names.append("monte-carlo")
    first, *others = (f'method.name = "{name}"' for name in names)
    calls = [f"{float(f'{costs[name]:.1g}'):,.0f}" for name in names]
    text = f"With no surrogate, {first} would take about {calls[0]} calls"
    if others:
        text += f", and {others[0]} about {calls[1]}"
    if problem.probability is None:
        text += f", if the probability is near {assumed:.1g}"
    keys = [key for key in problem.options if any(key not in METHODS[n].options for n in names)]
    keys += ["evaluations"] if problem.known is not None else []
    keys += ["reach"] if math.isfinite(problem.reach) else []
    keys += ["particles"] if problem.particles else []
    return f"{text}. That is a new run, with no {' or '.join(['max_calls', *keys])} under [method]."


def _assumed(problem: Problem, probability: float | None) -> float:
    """Return the probability for which costs are given."""
    return max(problem.probability or probability or UNKNOWN_PROBABILITY, RAREST)


def _costs_of_suited(
    problem: Problem, probability: float, unsuited: Collection[str]
) -> dict[str, float]:
    costs = _costs(problem, probability).items()
    return {name: n for name, n in costs if name not in unsuited and _can_answer(name, problem)}


def _why_no_sampling(problem: Problem) -> str | None:
    """Return why the job cannot use any sampling method, as the end of a sentence."""
    if problem.is_external:
        return "they take thousands of calls, and so need a simulator that bss-hpc can start itself"
    if (sweep := problem.whole.sweep) and sweep.sizing:
        return "they cannot search for a design"
    if sweep:
        return "under [design] they make a whole run for each value, and cannot meet a target"
    if problem.noise == "remove":
        return "they cannot remove the noise of the output"
    return None


def _can_answer(name: str, problem: Problem) -> bool:
    """Return whether the named method can estimate what the problem asks for."""
    entry = METHODS[name]
    return problem.quantity in entry.quantities and (entry.curves or len(problem.thresholds) < 2)


def _costs(problem: Problem, probability: float) -> dict[str, float]:
    """Return the calls that each sampling method would take for an event of this probability."""
    accuracy = problem.target
    return {
        "monte-carlo": max((1 - probability) / (probability * accuracy**2), 1000),
        "importance": importance_calls(probability, accuracy, problem.dimension),
        "moving-particles": walk_calls("moving-particles", probability, accuracy),
    }
