"""Rare failure probabilities of expensive simulators, in tens of calls, under MPI."""

__version__ = "0.1.0"
