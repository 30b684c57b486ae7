"""Marginals and dependence: the map to and from standard normal space."""

from bss_hpc.inputs.space import InputSpace

__all__ = ["InputSpace"]
