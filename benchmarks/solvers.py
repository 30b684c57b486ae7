"""The examples with real solvers, each beside an answer that was found without a surrogate."""

import re
import subprocess
from collections.abc import Callable
from pathlib import Path
from time import process_time

import numpy as np
from scipy import special, stats

import bss_hpc
from benchmarks.common import Trial, mean, percent, publish, rmse, run_main, table
from bss_hpc.core.arrays import Array
from bss_hpc.simulators.template import Template

JOBS = Path(__file__).parent.parent / "jobs"
BEAM, CELL = (bss_hpc.load_job(JOBS / name / "job.toml") for name in ("calculix", "ngspice"))
SPAN, POISSON, SHEAR_FACTOR = 2000.0, 0.3, 5 / 6


def by_theory(width: Array, height: Array) -> Array:
    """Timoshenko's deflection at mid-span for a unit load and modulus: bending, and shear."""
    bending = SPAN**3 / (4 * width * height**3)
    return bending + SPAN * (1 + POISSON) / (2 * SHEAR_FACTOR * width * height)


def by_calculix(width: Array, height: Array) -> Array:
    ones = np.ones_like(width)
    return BEAM.build_simulator().evaluate(np.c_[ones, ones, width, height]).outputs["output"]


def beam_probability(deflection: Callable[[Array, Array], Array], order: int = 10) -> float:
    """The load's tail in closed form, under Gauss–Hermite quadrature of the other three inputs.

    The model is linear in load / modulus, so `deflection` is needed only on a grid of sections.
    """
    load, modulus, width, height = BEAM.inputs.values()
    nodes, weights = special.roots_hermitenorm(order)
    sections = np.meshgrid(*(each["mean"] + each["std"] * nodes for each in (width, height)))
    unit = deflection(*map(np.ravel, sections)).reshape(order, order, 1)
    spread = np.sqrt(np.log1p(modulus["cov"] ** 2))
    moduli = modulus["mean"] * np.exp(spread * nodes - spread**2 / 2)
    scale = load["std"] * np.sqrt(6) / np.pi
    law = stats.gumbel_r(load["mean"] - np.euler_gamma * scale, scale)
    tails = law.sf(BEAM.estimate.thresholds[0] * moduli / unit)
    return float(tails @ weights @ weights @ weights / weights.sum() ** 3)


def cell_margins(shifts: Array) -> Array:
    """Shifts (n, 6) -> margins (n,). One ngspice process solves them all, which is far quicker."""
    names = CELL.space.names
    deck = Template((CELL.folder / "cell.cir").read_bytes(), names, "cell.cir")
    circuit, _, rest = deck.fill(dict.fromkeys(names, 0.0)).decode().partition("\nop\n")
    analysis, _, end = rest.partition("quit\n")
    calls = (
        "".join(f"alter v{name} {shift!r}\n" for name, shift in zip(names, row, strict=True))
        + f"op\n{analysis}destroy all\n"
        for row in shifts.tolist()
    )
    text = f"{circuit}\n{''.join(calls)}quit\n{end}"
    done = subprocess.run(["ngspice", "-b"], input=text, text=True, capture_output=True, check=True)
    return np.array(re.findall(r"(?m)^margin = (\S+)", done.stdout), dtype=float)


def sample_cell(accuracy: float) -> bss_hpc.Result:
    job = bss_hpc.Job(
        inputs=CELL.inputs,
        simulator={"python": cell_margins, "vectorized": True},
        estimate=CELL.to_data()["estimate"],
        method={"name": "importance", "accuracy": accuracy, "seed": 1},
    )
    return bss_hpc.run(job, progress=False)


def row(name: str, job: bss_hpc.Job, truth: float, seeds: int) -> list[object]:
    trials = []
    for seed in range(seeds):
        start = process_time()
        run = bss_hpc.run(job, seed=seed, progress=False)
        seconds = process_time() - start
        trials.append(Trial(truth, run.estimate, run.interval, run.status, run.calls, seconds))
    return [
        name,
        f"{truth:.3e}",
        f"{mean(each.estimate for each in trials):.3e}",
        percent(rmse(trials), 1),
        f"{mean(each.calls for each in trials):.0f}",
        f"{sum(each.status == 'converged' for each in trials)} of {seeds}",
        f"{sum(each.covers for each in trials)} of {seeds}",
    ]


def main(quick: bool) -> None:
    seeds = 1 if quick else 20
    rows = [row("CalculiX beam", BEAM, beam_probability(by_calculix, 6 if quick else 10), seeds)]
    sampled = sample_cell(0.2 if quick else 0.01)
    if not quick:
        rows.append(row("ngspice SRAM cell", CELL, sampled.estimate, seeds))
    header = ["Example", "Reference", "Mean estimate", "Relative RMSE", "Mean calls"]
    low, high = sampled.interval
    text = f"""\
# The examples with real solvers

`python -m benchmarks.solvers` runs each job as it stands, with `bss`. Seeds: {seeds}.

{table([*header, "Converged", "Interval holds the reference"], rows)}

The beam's reference is a quadrature of CalculiX's own deflections. Timoshenko's beam theory, with
no solver, gives {beam_probability(by_theory):.3e}: its beam is a little softer than the elements.

The cell's reference is the method `importance` on ngspice itself: {sampled.calls:,} solutions,
status `{sampled.status}`, 95% interval {low:.3e} to {high:.3e}."""
    publish("solvers", text, quick)


if __name__ == "__main__":
    run_main(main)
