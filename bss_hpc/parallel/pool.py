"""What carries pieces of work to the simulator's hosts, and the form of it that needs no MPI."""

from collections.abc import Sequence
from typing import Protocol

from bss_hpc.core.stopping import Stop
from bss_hpc.parallel.host import Host
from bss_hpc.parallel.orders import HostedSimulator, Keep, Order, Reply


class WorkerPool(Protocol):
    """Hosts of one simulator."""

    size: int

    def open(self, model: HostedSimulator) -> None:
        """Gives each host its simulator."""

    def run(self, orders: Sequence[Order], keep: Keep) -> list[Reply]:
        """The replies, in the orders' order. A slow call goes to `keep` before it is used."""

    def close(self, verdict: object) -> None:
        """Dismisses the hosts, and tells them how the run ended: its result, or its error."""


class LocalPool:
    """The one host is this process."""

    size = 1

    def __init__(self, stop: Stop) -> None:
        self._stop = stop
        self._host: Host | None = None

    def open(self, model: HostedSimulator) -> None:
        self._host = Host(model, self._stop, rank=0)

    def run(self, orders: Sequence[Order], keep: Keep) -> list[Reply]:
        assert self._host is not None
        with self._stop.interruptible(False):
            return [self._host.execute(order, keep) for order in orders]

    def close(self, verdict: object) -> None:
        if self._host is not None:
            self._host.close()
