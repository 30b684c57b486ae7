"""A fitted Gaussian process as plain data, which a checkpoint can hold."""

from dataclasses import dataclass

from bss_hpc.arrays import Array


@dataclass(frozen=True, kw_only=True)
class GpSpec:
    """The evaluations that a process is conditioned on."""

    points: Array  # (n, d)
    outputs: Array  # (n,)
