"""Slurm: the job's clock, and the batch script."""
