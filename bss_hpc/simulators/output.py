"""Finds a call's output in what the solver wrote, in bounded memory however much that is."""

import re
from collections import deque
from dataclasses import dataclass
from pathlib import Path

from bss_hpc.simulators.numbers import parse_number, separate
from bss_hpc.spelling import quote

WINDOW = 4 << 20  # bytes searched at a time
OVERLAP = 1 << 20  # a match of up to this length is never cut in two
CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
EXPONENT = r"[eEdDqQ][+-]?[0-9]+|(?<=[eEdDqQ])[+-]?[0-9]+|[+-][0-9]{3}(?![0-9.])"
REST_OF_DECIMAL = re.compile(EXPONENT)
REST_OF_INTEGER = re.compile(rf"{EXPONENT}|[.,][0-9]+")
START_OF_NUMBER = re.compile(r"(?:[+-]?[0-9][0-9.]*(?:[eEdDqQ][+-]?[0-9]*)?|-\.?)\Z")
START_OF_SIGNED = re.compile(r"[+-]?[0-9][0-9.]*[eEdDqQ]\Z")
# A group that no fixed text or column comes before, as in .*(\S+), may begin inside a number.
LOOSE_START = re.compile(r"(?:\A|(?<!\\)[*+?])\((?!\?[^P])")


@dataclass(frozen=True)
class OutputReader:
    """The pattern's group at its last match, or with no pattern the last field of the last line."""

    pattern: str | None = None
    first: bool = False  # take the first match instead

    def read(self, path: Path) -> tuple[float, str]:
        """The output and the text round it. Raises ValueError, quoting what it found instead."""
        if self.pattern is None:
            line = _last_line(path)
            return parse_number(separate(line).split()[-1]), line[-200:]
        match = self._search(path, re.compile(self.pattern, re.MULTILINE))
        field = match[match.re.groups] or ""
        value = parse_number(field)
        before, after = _left_out(match)
        if before or after:
            raise ValueError(
                f"the pattern takes only {quote(field)} of {quote(before + field + after)}; "
                r"end it with \s(\S+), or with the text before the number and (\S+)"
            )
        return value, match[0].strip()[-200:]

    def _search(self, path: Path, pattern: re.Pattern[str]) -> re.Match[str]:
        # A pattern that counts fields needs touching numbers parted; one that counts columns
        # needs them left alone.
        by_fields = re.search(r"\\S[+*]", pattern.pattern)
        size = path.stat().st_size
        starts = range(0, max(size - OVERLAP, 1), WINDOW - OVERLAP)
        for start in starts if self.first else reversed(starts):
            text = _read_text(path, start, WINDOW)
            if start > 0:
                text = text.partition("\n")[2]
            if start + WINDOW < size:
                text = text.rpartition("\n")[0]
            for form in dict.fromkeys([separate(text), text] if by_fields else [text]):
                if match := pattern.search(form):
                    return match if self.first else deque(pattern.finditer(form), maxlen=1)[0]
        if size == 0:
            raise ValueError("it is empty")
        raise ValueError(f"nothing in it matches the pattern '{pattern.pattern}'")


def _left_out(match: re.Match[str]) -> tuple[str, str]:
    """The parts of a number that lie just before and just after the match's group."""
    text, (start, end) = match.string, match.span(match.re.groups)
    field, before, after = text[start:end], None, None
    if not field[0].isspace() and (not match.re.groups or LOOSE_START.search(match.re.pattern)):
        opening = START_OF_SIGNED if field[0] in "+-" else START_OF_NUMBER
        before = opening.search(text, max(start - 40, 0), start)
    if end == match.end() and not field[-1].isspace():
        after = (REST_OF_DECIMAL if "." in field else REST_OF_INTEGER).match(text, end)
    return before[0] if before else "", after[0] if after else ""


def end_of(path: Path, lines: int = 12) -> str:
    """A file's last lines, safe to print; empty if there is no such file."""
    if not path.is_file():
        return ""
    text = _read_text(path, max(path.stat().st_size - 1500, 0), 1500).rstrip()
    return CONTROL.sub("?", "\n".join(text.split("\n")[-lines:]))


def _read_text(path: Path, start: int, length: int) -> str:
    with path.open("rb") as file:
        file.seek(start)
        data = file.read(length)
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _last_line(path: Path) -> str:
    reach = 4096
    for end in range(path.stat().st_size, 0, -reach):
        # Twice the step, so that a last field near the step's start is read whole.
        start = max(end - 2 * reach, 0)
        text = _read_text(path, start, end - start).rstrip()
        if text and (start == 0 or len(text) > reach // 4):
            return text.rpartition("\n")[2].strip()
    raise ValueError("it is empty")
