#!/bin/bash
# A run that outlives its wall time by requeueing:  sbatch slurm/requeue.sbatch job.toml job.run
# `bss-hpc submit` writes a script like this one from the job's [slurm] table.

#SBATCH --nodes=2
#SBATCH --ntasks=17
#SBATCH --time=12:00:00
# B: sends the warning to this shell alone, half an hour before the end.
#SBATCH --signal=B:USR1@1800
# Each start adds to the one log.
#SBATCH --requeue
#SBATCH --open-mode=append

job=${1:?give the job file}
folder=${2:?give the run folder}

# This file lets the calls in flight finish and then pauses the run. It names this start of the job,
# so it counts even if the run has not yet begun.
trap 'mkdir -p "$folder"; echo "$SLURM_JOB_ID.${SLURM_RESTART_COUNT:-0}" >"$folder/pause"' USR1
export SLURM_EXPORT_ENV=ALL  # or under --export=NONE, what is set up here would miss the ranks

# Load modules and activate the environment that holds bss-hpc here.

# The launcher runs in the background, since a shell handles no signal during a command. This one
# fits MPICH and the mpich wheel; with Open MPI, write `mpirun --bind-to none`.
rm -f "$folder/requeue"
srun --mpi=pmi2 --kill-on-bad-exit bss-hpc run "$job" -o "$folder" &
launcher=$!
while kill -0 "$launcher" 2>/dev/null; do wait "$launcher"; done  # a signal cuts `wait` short
wait "$launcher"
status=$?

# Exit 75 also follows SIGTERM. This file is left only by a run that paused for the wall time, and
# not once three starts in a row have finished no call.
if [ -e "$folder/requeue" ]; then
    # In an array, the job's id may name every task.
    task=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
    scontrol requeue "${task:-$SLURM_JOB_ID}"
fi
exit "$status"
