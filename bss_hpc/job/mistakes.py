"""Collects all of a job's mistakes, to report them in one message."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bss_hpc.core.errors import JobError

ALIASES = {"on_failure": "on_error"}  # older keys of [simulator], which keep working
SHOWN = 50
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
PART = re.compile(r"""\"(?:[^"\\]|\\.)*+"|'[^']*+'|[^\s=.#"'\[\]]++""")
DOTTED = rf"(?:{PART.pattern})(?:\s*\.\s*(?:{PART.pattern}))*+"
HEADER = re.compile(rf"\s*\[+\s*({DOTTED})\s*\]+\s*(?:#|$)")
KEY = re.compile(rf"\s*({DOTTED})\s*=")
# Comments and short strings are matched too, so that quotes in them open no long string.
STRING = re.compile(r"""(\"{3}|'{3})[\s\S]*?(?:\1|\Z)|#.*|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?""")


def fold(word: str) -> str:
    """Return a key or a choice in lower case, with hyphens and spaces as underscores."""
    return re.sub(r"[-_ ]", "_", word.strip().lower())


class Mistakes:
    """The mistakes found in one job so far.

    `text` is the text of the job file, if there is one, in which each key's line is looked up.
    """

    def __init__(self, source: Path | None = None) -> None:
        self.source, self.text = source, ""
        self.found: list[tuple[str, str]] = []
        self.unreadable: list[tuple[int, str]] = []
        self.dropped_lines: set[int] = set()
        self.notes: dict[str, list[str]] = {}  # by key: what was passed over in the CSV it names

    def __len__(self) -> int:
        return len(self.found) + len(self.unreadable)

    def add(self, key: str, message: str) -> None:
        """Record a mistake at a dotted key, such as "inputs.load.std"."""
        self.found.append((key, message))

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Catch a ValueError in the block, and record each argument as a mistake at this key."""
        try:
            yield
        except ValueError as error:
            self.found += [(key, str(message)) for message in error.args]

    def add_line(self, line: int, message: str) -> None:
        """Record a mistake of syntax on a line of the job file."""
        self.unreadable.append((line, message))

    def stop_if_many(self) -> None:
        """Raise JobError once a message is full, for a loop in which each mistake costs time."""
        if len(self) >= SHOWN:
            self.check(is_complete=False)

    def check(self, is_complete: bool = True) -> None:
        """Raise JobError if there is any mistake.

        `is_complete` is false if the search for mistakes was cut short.
        """
        if not self:
            return
        lines = self._key_lines()
        entries = [(line, f"line {line}: {message}") for line, message in self.unreadable]
        for key, message in self.found:
            line = _line_of(key, lines)
            if line not in self.dropped_lines:
                where = f"line {line}: " if line else ""
                entries.append((line or 10**9, f"{where}{key[:120]}: {message}"))
        entries = sorted(dict.fromkeys(entries), key=lambda entry: entry[0])
        messages = [CONTROL.sub("?", message) for _, message in entries[:SHOWN]]
        if len(entries) > SHOWN:
            messages.append(f"and {len(entries) - SHOWN} more")
        name = self.source or "the job"
        if len(entries) == 1:
            raise JobError(f"{name}: {messages[0]}")
        count = len(entries) if is_complete else f"at least {len(entries)}"
        raise JobError("\n  ".join([f"{name} has {count} mistakes:", *messages]))

    def _key_lines(self) -> dict[str, int]:
        """Return the first line of the job file on which each dotted key appears."""
        lines: dict[str, int] = {}
        table: list[str] = []
        text = STRING.sub(lambda m: "\n" * m[0].count("\n") if m[1] else m[0], self.text)
        for number, line in enumerate(text.split("\n"), 1):
            if header := HEADER.match(line[:2000]):
                parts = table = _parts(header[1])
            elif key := KEY.match(line[:2000]):
                parts = table + _parts(key[1])
            else:
                continue
            for length in range(1, min(len(parts), 5) + 1):
                lines.setdefault(_folded(".".join(parts[:length])), number)
        return lines


def _parts(dotted: str) -> list[str]:
    """Return the parts of a dotted TOML key, without their quotes."""

    def unquoted(part: str) -> str:
        try:
            return next(iter(tomllib.loads(f"{part} = 0")))
        except tomllib.TOMLDecodeError:
            return part

    return [unquoted(part) if part[0] in "\"'" else part for part in PART.findall(dotted)]


def _folded(key: str) -> str:
    """Return a dotted key in its standard spelling. The user's own names are left as they are."""
    parts = key[:200].split(".")
    own = {"inputs": 1, "derived": 1, "limits": 1, "given": 1, "simulator": 2}.get(fold(parts[0]))
    own = None if own == 2 and fold("".join(parts[1:2])) != "outputs" else own
    parts = [part if i == own else fold(part) for i, part in enumerate(parts)]
    if parts[0] == "simulator" and parts[1:]:
        parts[1] = ALIASES.get(parts[1], parts[1])
    return ".".join(parts)


def _line_of(key: str, lines: dict[str, int]) -> int | None:
    """Return the line of a key, or else of the nearest table that encloses it, or None."""
    parts = _folded(key).split(".")
    prefixes = (".".join(parts[:length]) for length in range(len(parts), 0, -1))
    return next((lines[prefix] for prefix in prefixes if prefix in lines), None)
