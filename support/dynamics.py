"""Problems for the free models: pairs of a fine and a coarse model, and shaken structures.

The pairs have exact answers. `python -m support.dynamics` measures the structures' references
again, by subset simulation of the true simulator.
"""

import math
import runpy
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr

import bss_hpc
from bss_hpc.core.problem import Problem
from bss_hpc.methods.free_model.sampling import FreeModelSampling
from support.direct import workers_for
from support.problems import FOLDER

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
SETTINGS = {"accuracy": 0.1, "max_calls": 3000}
SHAKEN = 2.197e-7  # Both `shaken` problems have it, by importance sampling to 0.8%.


@dataclass(frozen=True)
class Pair:
    """A fine and a coarse model of standard normal points, and the fine model's probability."""

    fine: Callable
    coarse: Callable
    reference: float
    threshold: float = 0.0
    dimension: int = 40
    limits: dict = field(default_factory=dict)  # The models then give named outputs.
    gate: str | None = None
    same_modes: bool = False

    def problem(self, **settings):
        settings = SETTINGS | settings
        if self.limits:
            job = bss_hpc.Job(
                inputs={"x": NORMAL | {"count": self.dimension}},
                simulator={"formula": "stress = x[1]\nsag = x[2]\nheat = x[3]"},
                limits=self.limits,
                **({"estimate": {"event": self.gate}} if self.gate else {}),
            )
            settings["event"] = replace(job.event, reads={}, seen=None)
        return Problem(dimension=self.dimension, thresholds=(self.threshold,), **settings)

    def method(self, cost=1e-5, **settings):
        problem = self.problem(**settings)
        workers = (workers_for(each, problem.event) for each in (self.fine, self.coarse))
        return FreeModelSampling(problem, *workers, cost, self.same_modes)

    def solve(self, **settings):
        """Return the outcome, and the method with its workers."""
        method = self.method(**settings)
        return method.outcome(finish(method, method.start())), method


def finish(method, state):
    while not method.finished(state):
        method.step(state)
    return state


def along(points, part):
    """Return a standard normal combination of ten inputs. Different parts are independent."""
    return points[:, 10 * part : 10 * part + 10].sum(axis=1) / math.sqrt(10)


def tilted(points, part=0, tilt=0.2):
    """Return a standard normal output that the combination `part` predicts with some error."""
    return math.sqrt(1 - tilt**2) * along(points, part) + tilt * points[:, 30 + part]


def _with_residual(residual, threshold):
    """Return P(a + residual(b) > threshold) for independent standard normal a and b."""
    return integrate.quad(
        lambda b: stats.norm.pdf(b) * ndtr(residual(b) - threshold), -12, 12, epsabs=0, limit=200
    )[0]


def _with_product(size, threshold):
    """Return P(a + size × b × c > threshold) for independent standard normal a, b and c."""
    return integrate.quad(
        lambda b: stats.norm.pdf(b) * ndtr(-threshold / math.hypot(1, size * b)), -12, 12, epsabs=0
    )[0]


def _curved(b):
    return 0.07 * b**2


def _skewed(b):
    return 0.15 * np.exp(0.6 * b)


def _members(points):
    stress, sag, heat = (tilted(points, part, 0.15) for part in range(3))
    lists = 2e8 + 3e7 * stress[:, None] * np.linspace(0.2, 1, 5)
    return {"stress": lists, "sag": 1e-3 * np.exp(0.3 * sag), "heat": heat}


def _coarse_members(points):
    stress, sag, heat = (along(points, part) for part in range(3))
    lists = 1.9e8 + 2.7e7 * stress[:, None] * np.linspace(0.2, 1, 3)
    return {"stress": lists, "sag": 1.1e-3 * np.exp(0.27 * sag), "heat": heat - 0.4}


def members(indices, gate, reference):
    """Return a pair with three independent limits of different units, at these indices."""
    stress, sag, heat = indices
    limits = {
        "yields": f"max(stress) > {2e8 + 3e7 * stress}",
        "sags": f"sag > {1e-3 * math.exp(0.3 * sag)}",
        "burns": f"heat > {heat}",
    }
    chances = ndtr(-np.array(indices))
    return Pair(_members, _coarse_members, reference(*chances), limits=limits, gate=gate)


def _first(points):
    return along(points, 0)


def _diagonal(points):
    return (tilted(points) + along(points, 1)) / math.sqrt(2)


def _either(index):
    """Return the probability that `tilted` or `_diagonal` is above the index."""
    both = integrate.quad(
        lambda a: stats.norm.pdf(a) * ndtr(a - index * math.sqrt(2)), index, 12, epsabs=0
    )[0]
    return 2 * float(ndtr(-index)) - both


def _shaken_pair():
    models = runpy.run_path(str(FOLDER / "coarse" / "shaken_linear.py"))
    return Pair(models["model"], models["linearised"], SHAKEN, 0.06, 200, same_modes=True)


TAIL = float(ndtr(-4.5))
# The coarse model of each of these can serve.
GOOD_PAIRS = {
    "exact": Pair(_first, _first, TAIL, 4.5),
    "tilted": Pair(tilted, _first, TAIL, 4.5),
    "biased": Pair(tilted, lambda x: 0.3 * _first(x) - 2, TAIL, 4.5),
    "bent": Pair(tilted, lambda x: np.exp(0.5 * _first(x)), TAIL, 4.5),
    "two-sided": Pair(lambda x: abs(tilted(x)), lambda x: 1.1 * abs(_first(x)), 2 * TAIL, 4.5),
    "coarse-fails": Pair(tilted, lambda x: np.where(_first(x) > 4.2, np.nan, _first(x)), TAIL, 4.5),
    "any-limit": members((4.4, 4.6, 7), None, lambda a, b, c: 1 - (1 - a) * (1 - b) * (1 - c)),
    "mixed-gate": members(
        (2.8, 3.0, 4.5), "(yields and sags) or burns", lambda a, b, c: a * b + c - a * b * c
    ),
}
# The error of each of these has a heavy tail, in which a part of the probability lies.
HARD_PAIRS = {
    "skewed-error": Pair(
        lambda x: _first(x) + _skewed(x[:, 30]), _first, _with_residual(_skewed, 4.5), 4.5
    ),
    "uneven-error": Pair(
        lambda x: _first(x) + 0.12 * x[:, 30] * x[:, 31], _first, _with_product(0.12, 4.5), 4.5
    ),
    "curved-error": Pair(
        lambda x: _first(x) + _curved(x[:, 30]), _first, _with_residual(_curved, 4.5), 4.5
    ),
}
# The coarse model of each of these would give a wrong answer, or none.
BAD_PAIRS = {
    "useless": Pair(tilted, lambda x: along(x, 1), TAIL, 4.5),
    "reversed": Pair(tilted, lambda x: -_first(x), TAIL, 4.5),
    "constant": Pair(tilted, lambda x: np.ones(len(x)), TAIL, 4.5),
    "poor": Pair(lambda x: tilted(x, tilt=0.7), _first, TAIL, 4.5),
    "lacks-a-like-mode": Pair(
        lambda x: np.maximum(tilted(x), 4 * _diagonal(x) - 13.5), _first, _either(4.5), 4.5
    ),
    "lacks-a-mode": Pair(
        lambda x: np.maximum(tilted(x), 4 * along(x, 1) - 13.5), _first, 2 * TAIL - TAIL**2, 4.5
    ),
}
PAIRS = GOOD_PAIRS | HARD_PAIRS | BAD_PAIRS


def pair(name):
    return _shaken_pair() if name == "shaken-linear" else PAIRS[name]


STEP, STEPS = 0.05, 240
FREQUENCY = 2 * math.pi
PHASES = np.outer((np.arange(50) + 0.5) * 0.3, np.arange(STEPS) * STEP)
WAVES = np.vstack([np.cos(PHASES), np.sin(PHASES)]) / math.sqrt(50)


def shake(ground, stiffness=1.0, damping=1.0, cubic=0.0, yielding=None):
    """Return an oscillator's displacements and velocities (n, k) under the loads (n, k).

    It has a period of 1 s and 5% damping, times the factors given. With `yielding`, nine tenths of
    its spring are a Bouc-Wen element that yields at that displacement.
    """
    u, v, z = np.zeros((3, len(ground)))
    spring, dashpot, h = stiffness * FREQUENCY**2, damping * 0.1 * FREQUENCY, STEP / 2
    displacements, velocities = np.empty((2, *ground.T.shape))
    for step, load in enumerate(np.ascontiguousarray(ground.T)):
        for _ in range(2):
            stretch = u if yielding is None else 0.1 * u + 0.9 * z
            if cubic:
                stretch = stretch + cubic * u * u * u
            v = v + h * (load - dashpot * v - spring * stretch)
            u = u + h * v
            if yielding is not None:
                z = z + h * (v - (np.abs(v) * z + v * np.abs(z)) / (2 * yielding))
                z = np.clip(z, -yielding, yielding)
        displacements[step], velocities[step] = u, v
    return displacements.T, velocities.T


def white_noise(load):
    return {"drift": shake(load)[0]}


def duffing(load):
    return {"drift": shake(load, cubic=3.0)[0]}


def uncertain(load, stiffness, damping, intensity):
    return {"drift": shake(intensity[:, None] * (load @ WAVES), stiffness, damping)[0]}


def two_limits(load):
    drift, speed = shake(load @ WAVES)
    return {"drift": drift, "speed": 1000 * speed}


def mild_hysteresis(load):
    return {"drift": shake(load @ WAVES, yielding=3.0)[0]}


def strong_hysteresis(load):
    return {"drift": shake(load @ WAVES, yielding=0.03)[0]}


def _lognormal(cov):
    return {"distribution": "lognormal", "mean": 1, "std": cov}


@dataclass(frozen=True)
class Structure:
    """A model whose outputs are histories, its limits, and their probability to 2.5%."""

    model: Callable
    limits: dict
    reference: float
    terms: int = len(WAVES)
    parameters: dict = field(default_factory=dict)

    def job(self, **method):
        return bss_hpc.Job(
            inputs={"load": NORMAL | {"count": self.terms}, **self.parameters},
            simulator={"python": self.model, "vectorized": True, "arguments": "names"},
            limits=self.limits,
            method=SETTINGS | method,
        )


def _drift(most):
    return {"drifts": f"max(abs(drift)) > {most}"}


STRUCTURES = {
    "white-noise": Structure(white_noise, _drift(0.16), 3.263e-5, STEPS),
    "duffing": Structure(duffing, _drift(0.16), 1.952e-5, STEPS),
    "uncertain": Structure(
        uncertain,
        _drift(0.42),
        1.249e-5,
        parameters={
            "stiffness": _lognormal(0.1),
            "damping": _lognormal(0.2),
            "intensity": _lognormal(0.1),
        },
    ),
    "two-limits": Structure(two_limits, _drift(0.33) | {"hits": "max(speed) > 2000"}, 4.110e-5),
    "mild-hysteresis": Structure(mild_hysteresis, _drift(0.32), 1.589e-5),
    "strong-hysteresis": Structure(strong_hysteresis, _drift(0.6), 1.785e-6),
}


def history_job(name, **method):
    """Return the job of a structure or of shaken-history, and its probability."""
    if name != "shaken-history":
        return STRUCTURES[name].job(**method), STRUCTURES[name].reference
    tables = tomllib.loads((FOLDER / "random" / "shaken-history.toml").read_text())
    tables["simulator"]["python"] = f"{FOLDER / 'random' / 'shaken_history.py'}:model"
    return bss_hpc.Job(**tables, method=SETTINGS | method), SHAKEN


if __name__ == "__main__":
    for name, structure in STRUCTURES.items():
        job = structure.job(name="subset", accuracy=0.025, max_calls=10**8, seed=1)
        result = bss_hpc.run(job, progress=False)
        print(name, result.status, result.estimate, result.cov, flush=True)
