#!/bin/bash
# The least that runs a job under Slurm:  sbatch slurm/plain.sbatch job.toml
# If the wall time ends first, the run pauses with exit 75; submit it again and it goes on.

# Rank 0 chooses the points and the other tasks call the simulator, so 9 tasks are 8 workers.
#SBATCH --ntasks=9
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300

# The run folder, as bss-hpc finds it.
folder=$(basename "${1%.*}").run
for argument; do
    case $option in -o | --output) folder=$argument ;; esac
    case $argument in --output=*) folder=${argument#*=} ;; esac
    option=$argument
done

# At Slurm's warning, this file lets the calls in flight finish and then pauses the run.
trap 'mkdir -p "$folder"; echo "$SLURM_JOB_ID.${SLURM_RESTART_COUNT:-0}" >"$folder/pause"' USR1
export SLURM_EXPORT_ENV=ALL  # or under --export=NONE, what is set up here would miss the ranks

# Load modules and activate the environment that holds bss-hpc here.

# The launcher runs in the background, since a shell handles no signal during a command. This one
# fits MPICH and the mpich wheel; with Open MPI, write `mpirun --bind-to none`.
srun --mpi=pmi2 --kill-on-bad-exit bss-hpc run "$@" &
launcher=$!
while kill -0 "$launcher" 2>/dev/null; do wait "$launcher"; done  # a signal cuts `wait` short
wait "$launcher"
