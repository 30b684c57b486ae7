#!/bin/bash
# What the first release's scripts do, which users still have: the warning goes to the launcher.
folder=$2
launcher=
trap '[ -z "$launcher" ] || kill -USR1 "$launcher"' USR1

rm -f "$folder/requeue"
srun --mpi=pmi2 --kill-on-bad-exit bss-hpc run "$1" -o "$folder" &
launcher=$!
while kill -0 "$launcher" 2>/dev/null; do wait "$launcher"; done
wait "$launcher"
status=$?

if [ -e "$folder/requeue" ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
