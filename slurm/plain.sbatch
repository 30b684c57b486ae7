#!/bin/bash
# The least that runs a job under Slurm:  sbatch slurm/plain.sbatch job.toml
# If the wall time ends first, the run pauses with exit 75; submit it again and it goes on.

# Rank 0 chooses the points and the other tasks call the simulator, so 9 tasks are 8 workers.
#SBATCH --ntasks=9
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300

# Load modules and activate the environment that holds bss-hpc here.

# `exec` lets the launcher receive the signal. This line fits MPICH and the mpich wheel; with
# Open MPI, write `exec mpirun --bind-to none bss-hpc run "$@"`.
exec srun --mpi=pmi2 --kill-on-bad-exit bss-hpc run "$@"
