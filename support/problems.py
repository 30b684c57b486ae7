"""The reference problems: each is a job file in `problems/` and a row of `references.csv`."""

import csv
from dataclasses import dataclass
from pathlib import Path

from bss_hpc.core.arrays import Array
from bss_hpc.inputs import InputSpace
from bss_hpc.job import Job, load_job
from bss_hpc.simulators import Simulator

FOLDER = Path(__file__).with_suffix("")


def _references(folder: str) -> dict[str, float]:
    with (FOLDER / folder / "references.csv").open(newline="") as file:
        return {folder + row["problem"]: float(row["reference"]) for row in csv.DictReader(file)}


REFERENCES, ROUGH, MANY = map(_references, ("", "rough/", "many/"))
SYSTEMS, PHYSICAL = map(_references, ("systems/", "physical/"))
COARSE = _references("coarse/")
# No setting was chosen on these problems, so they show how the methods do on a new model.
HELD_OUT = _references("held-out/")
ALL = REFERENCES | ROUGH | MANY | SYSTEMS | PHYSICAL | HELD_OUT
NAMES = tuple(REFERENCES)


@dataclass(frozen=True)
class Standard:
    """A problem as a method sees it: P(function(U) > threshold) = reference, for standard U."""

    name: str
    dimension: int
    threshold: float
    reference: float
    sign: float  # the job's own output is `sign * function`
    space: InputSpace
    simulator: Simulator

    def function(self, points: Array) -> Array:
        """Points (n, dimension) -> outputs (n,)."""
        return self.sign * self.simulator.evaluate(self.space.to_physical(points)).outputs["output"]


def load(name: str) -> Job:
    return load_job(FOLDER / f"{name}.toml")


def standard(name: str) -> Standard:
    job = load(name)
    sign = job.estimate.sign
    return Standard(
        name=name,
        dimension=job.space.dimension,
        threshold=sign * job.estimate.thresholds[-1],
        reference=ALL[name],
        sign=sign,
        space=job.space,
        simulator=job.build_simulator(),
    )
