"""Simulators: a formula, a Python function or a command. They import NumPy and nothing heavier."""

from bss_hpc.simulators.base import CallInterrupted, Evaluation, Failure, Simulator, Trial

__all__ = ["CallInterrupted", "Evaluation", "Failure", "Simulator", "Trial"]
