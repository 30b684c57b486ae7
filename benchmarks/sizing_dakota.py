"""Dakota's nested FORM on the published sizing problems. It needs `dakota` on the PATH.

An optimiser varies the design, and FORM gives each limit's reliability index at each design. The
model and the cost are awk programs, which start much sooner than Python does.
"""

import os
import re
import shutil
import subprocess
import tomllib
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from scipy.special import ndtri

from support import problems, sizing

SECONDS = 300  # after which Dakota is taken to hang
DECK = """
environment top_method_pointer 'outer'

method id_method 'outer' model_pointer 'nested'
  optpp_q_newton convergence_tolerance 1e-4
model id_model 'nested' nested
  variables_pointer 'design' responses_pointer 'goals'
  optional_interface_pointer 'cost' optional_interface_responses_pointer 'cost'
  sub_method_pointer 'form'
    primary_variable_mapping {mapping}
    secondary_response_mapping {indices}
variables id_variables 'design'
  continuous_design 2 descriptors {names}
    initial_point {start} lower_bounds {lower} upper_bounds {upper}
responses id_responses 'goals' objective_functions 1
  nonlinear_inequality_constraints {count}
    lower_bounds {count}*{index} upper_bounds {count}*1e30
  analytic_gradients no_hessians
interface id_interface 'cost' fork analysis_drivers 'sh cost.sh'
responses id_responses 'cost' objective_functions 1 analytic_gradients no_hessians

method id_method 'form' model_pointer 'model'
  local_reliability mpp_search no_approx nip
    response_levels {count}*0 num_response_levels {count}*1
    compute reliabilities distribution cumulative
model id_model 'model' single
  variables_pointer 'inputs' interface_pointer 'model' responses_pointer 'margins'
variables id_variables 'inputs' {variables}
interface id_interface 'model' fork analysis_drivers 'sh model.sh'
responses id_responses 'margins' response_functions {count}
  numerical_gradients method_source dakota interval_type forward fd_step_size 1e-6 no_hessians
"""
# Dakota lists the variables first, and then says for each response whether it wants its value.
DRIVER = """awk '
NR == 1 {{ count = $1 }}
NR > 1 && NR <= count + 1 {{ point = point " " $1 }}
{assignments}
$2 ~ /^ASV_/ {{ wanted[++responses] = $1 }}
END {{
  print point >> "{name}.points"
  {formulas}
  for (i = 1; i <= responses; i++) if (wanted[i] % 2) printf "%.17g\\n", g[i]
  {gradient}
}}' "$1" > "$2"
"""


@dataclass(frozen=True)
class Posed:
    """A problem in Dakota's terms. The cost and the margins are in awk, and fail below 0."""

    start: dict[str, float]  # the job's own design
    cost: str
    gradient: str  # of the cost
    margins: list[str]
    inputs: list[str]
    variables: str
    mapping: str = "'width' 'depth'"


POSED = {
    "three-limits": Posed(
        start={"d1": 4, "d2": 5},
        cost="d1 + d2",
        gradient="1, 1",
        margins=[
            "x1^2 * x2 / 20 - 1",
            "(x1 + x2 - 5)^2 / 30 + (x1 - x2 - 12)^2 / 120 - 1",
            "80 / (x1^2 + 8 * x2 + 5) - 1",
        ],
        inputs=["x1", "x2"],
        variables="normal_uncertain 2 descriptors 'x1' 'x2' means 4 5 std_deviations 0.3 0.3",
        mapping="'x1' 'x2' secondary_variable_mapping 'mean' 'mean'",
    ),
    "short-column": Posed(
        start={"width": 10, "depth": 20},
        cost="width * depth",
        gradient="depth, width",
        margins=["1 - 4 * moment / (width * depth^2 * fy) - (axial / (width * depth * fy))^2"],
        inputs=["width", "depth", "axial", "moment", "fy"],
        variables="""
  continuous_design 2 descriptors 'width' 'depth'
  normal_uncertain 2 descriptors 'axial' 'moment' means 500 2000 std_deviations 100 400
  lognormal_uncertain 1 descriptors 'fy' means 5 std_deviations 0.5
  uncertain_correlation_matrix 1 0.5 0  0.5 1 0  0 0 1""",
    ),
    "two-way-beam": Posed(
        start={"width": 3, "depth": 4},
        cost="width * depth",
        gradient="depth, width",
        margins=[
            "1 - (600 * down / (width * depth^2) + 600 * side / (width^2 * depth)) / strength",
            "1 - 4e6 / (modulus * width * depth) * sqrt(down^2 / depth^4 + side^2 / width^4)"
            " / 2.2535",
        ],
        inputs=["width", "depth", "strength", "modulus", "side", "down"],
        variables="""
  continuous_design 2 descriptors 'width' 'depth'
  normal_uncertain 4 descriptors 'strength' 'modulus' 'side' 'down'
    means 4e4 2.9e7 500 1000 std_deviations 2000 1.45e6 100 100""",
    ),
}


@dataclass(frozen=True)
class DakotaRun:
    """One run. `values` is None if Dakota gave no design."""

    version: str
    calls: int  # the distinct points at which the model was called
    values: dict[str, float] | None


def is_installed() -> bool:
    """Return whether Dakota is on the PATH."""
    return shutil.which("dakota") is not None


def deck(name: str) -> str:
    """Return the input deck, in which each limit must have the index of the whole target."""
    posed, count = POSED[name], len(POSED[name].margins)
    job = tomllib.loads((problems.FOLDER / "sizing" / f"{name}.toml").read_text("utf-8"))
    ranges = job["design"]["vary"]
    # For each limit FORM returns a mean, a standard deviation and the index, in this order.
    indices = (int(column == 3 * row + 2) for row in range(count) for column in range(3 * count))
    return DECK.format(
        mapping=posed.mapping,
        indices=" ".join(map(str, indices)),
        names=" ".join(map(repr, posed.start)),
        start=" ".join(map(str, posed.start.values())),
        lower=" ".join(str(ranges[each][0]) for each in posed.start),
        upper=" ".join(str(ranges[each][1]) for each in posed.start),
        count=count,
        index=float(-ndtri(sizing.TARGETS[name][0])),
        variables=posed.variables,
    )


def driver(name: str, inputs: list[str], formulas: list[str], gradient: str = "") -> str:
    """Return a shell script that answers one call, and adds its point to `NAME.points`."""
    return DRIVER.format(
        name=name,
        assignments="\n".join(f'$2 == "{each}" {{ {each} = $1 }}' for each in inputs),
        formulas="; ".join(f"g[{i}] = {each}" for i, each in enumerate(formulas, 1)),
        gradient=gradient and f'if (wanted[1] >= 2) printf "[ %.17g %.17g ]\\n", {gradient}',
    )


def run(name: str) -> DakotaRun:
    """Run Dakota from the job's own design. A point that it asks for twice counts once."""
    if not is_installed():
        raise SystemExit("Put `dakota` on the PATH; conda-forge has it.")
    posed = POSED[name]
    with TemporaryDirectory() as path:
        folder = Path(path)
        (folder / "sizing.in").write_text(deck(name))
        (folder / "cost.sh").write_text(
            driver("cost", list(posed.start), [posed.cost], posed.gradient)
        )
        (folder / "model.sh").write_text(driver("model", posed.inputs, posed.margins))
        done = subprocess.run(
            ["dakota", "-i", "sizing.in"],
            cwd=folder,
            env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
            timeout=SECONDS,
        )
        version = re.search(r"Dakota version (\S+)", done.stdout)
        if not version or not (folder / "model.points").exists():
            raise RuntimeError(f"Dakota made no call: {done.stderr[-500:]}")
        calls = len(set((folder / "model.points").read_text().splitlines()))
    best = re.findall(r"Best parameters +=\s+(\S+) (\w+)\s+(\S+) (\w+)", done.stdout)
    if done.returncode or not best:
        return DakotaRun(version[1], calls, None)
    first, first_name, second, second_name = best[-1]
    return DakotaRun(version[1], calls, {first_name: float(first), second_name: float(second)})
