"""A solver's own launcher starts on its worker's node, unbound, and with the user's settings."""

import os

import pytest

from bss_hpc.simulators.environment import for_a_solver
from tests.runner.study import Study, mpich
from tests.tools import require, unavailable

OPEN_MPI = "mpirun.openmpi --allow-run-as-root --oversubscribe"
CORES = f"{OPEN_MPI} -n 1 sh -c 'echo $(env -i $(command -v nproc))$OMPI_MCA_mpi_param_check'"


@pytest.mark.parametrize("caller", ["command", "python"])
def test_open_mpi_solvers_share_the_node_and_keep_the_users_settings(tmp_path, caller):
    require("mpirun.openmpi")
    cores = len(os.sched_getaffinity(0))
    if cores < 2:
        unavailable("binding shows only with two cores")
    study = Study(tmp_path, method={"max_calls": 2})
    if caller == "command":
        study.edit(simulator={"python": None, "command": CORES + " # {{a}}"})
    else:
        model = f"import os, time\ndef output(x): return float(os.popen({CORES!r}).read())"
        (tmp_path / "model.py").write_text(model)
    launcher = [*OPEN_MPI.split(), "--bind-to", "none", "-n", "3"]
    outer = {"launcher": launcher, "MPI4PY_LIBMPI": "libmpi.so.40"}
    done = study.command(
        **(outer if caller == "command" else {"launcher": mpich(3)}), OMPI_MCA_mpi_param_check=1
    )
    assert [call.output for call in study.snapshot.journal()] == [10 * cores + 1] * 2, done.stderr


def test_a_launcher_told_by_slurm_to_use_srun_starts_locally():
    """Slurm sets these from 23.11 on."""
    slurms = {
        "I_MPI_HYDRA_BOOTSTRAP": "slurm",
        "I_MPI_HYDRA_BOOTSTRAP_EXEC_EXTRA_ARGS": "--external-launcher",
        "HYDRA_BOOTSTRAP": "slurm",
        "HYDRA_LAUNCHER_EXTRA_ARGS": "--external-launcher",
        "OMPI_MCA_plm_slurm_args": "--external-launcher",
        "PRTE_MCA_plm_slurm_args": "--external-launcher",
        "I_MPI_PMI_LIBRARY": "/usr/lib/libpmi2.so",
    }
    users = {
        "I_MPI_ROOT": "/opt/intel",
        "I_MPI_FABRICS": "shm",
        "MPIR_CVAR_NOLOCAL": "1",
        "PMIX_MCA_gds": "hash",
        "OMPI_MCA_hwloc_base_binding_policy": "socket",
    }
    assert for_a_solver(slurms | users) == for_a_solver({}) | users
