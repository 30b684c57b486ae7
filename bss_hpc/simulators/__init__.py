"""Simulators: a formula, a Python function or a command. They import NumPy and nothing heavier."""

from bss_hpc.simulators.base import CallError, CallInterrupted, Evaluation, Simulator, Trial

__all__ = ["CallError", "CallInterrupted", "Evaluation", "Simulator", "Trial"]
