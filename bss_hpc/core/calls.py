"""What is kept of the simulator's calls: each slow one whole, and a count of all."""

from dataclasses import dataclass, field
from typing import Any, Literal

ERRORS_KEPT = 20


@dataclass(frozen=True, kw_only=True)
class Call:
    """One finished call, in the user's units. It is a line of `calls.jsonl`."""

    inputs: dict[str, float]
    output: float | None  # None if the call failed
    status: Literal["ok", "failed"] = "ok"
    message: str | None = None  # why it failed
    folder: str | None = None  # where a failed command's files are kept
    seconds: float = 0.0
    rank: int = 0
    # These three find the call again when a step is replayed.
    step: int = 0
    piece: int = 0
    key: str = ""
    state: list[Any] | None = None  # of a few calls on states of the user's own, flattened

    def describe(self) -> str:
        """A failed call, for a message."""
        inputs = ", ".join(f"{name} = {value!r}" for name, value in self.inputs.items())
        lines = [f"A call failed at {inputs}:" if inputs else "A call failed:", self.message or ""]
        if self.folder:
            lines.append(f"Its files are kept in {self.folder}")
        return "\n".join(lines)


@dataclass
class CallCount:
    """A count of calls, whose size does not grow with them."""

    calls: int = 0
    failed: int = 0
    failures: list[Call] = field(default_factory=list)  # the first few

    def add(self, other: "CallCount") -> None:
        self.calls += other.calls
        self.failed += other.failed
        self.failures += other.failures[: ERRORS_KEPT - len(self.failures)]
