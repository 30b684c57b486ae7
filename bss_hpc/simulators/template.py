"""Templates: bytes with `{{name}}` or `{{name:12.5e}}` in them. Every other byte is kept."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from bss_hpc.core.errors import JobError
from bss_hpc.core.spelling import quote, suggest
from bss_hpc.core.text import composed

PLACEHOLDER = re.compile(
    rb'\{\{[ \t]*(?:(?P<braces>"\{\{")|(?P<name>[A-Za-z_\x80-\xff][\w\x80-\xff]*)[ \t]*'
    rb"(?::(?P<format>[^{}\r\n]{0,40}))?)[ \t]*\}\}"
)
FORMAT = re.compile(r"[<>]?[-+ ]?#?0?(?P<width>[1-9]\d{0,2})?(?:d|(?:\.\d\d?)?[eEfFgG]?)")
MAX_MISTAKES = 20
# CalculiX reads this much of a number, and so takes 1.234567890123456e-05 for 1.23.
FREE_WIDTH = 20


class TemplateError(ValueError):
    """Its arguments are the mistakes, one sentence each."""


@dataclass(frozen=True)
class Field:
    name: str
    format: str
    width: int | None


class Template:
    def __init__(self, content: bytes, names: Collection[str], label: str) -> None:
        """`label` names the template in messages."""
        self.label = label
        self.parts: list[bytes | Field] = []
        if content.startswith((b"\xff\xfe", b"\xfe\xff")):
            raise TemplateError(f"{label} is saved as UTF-16; save it as UTF-8 or plain text")
        mistakes, position = [], 0
        for match in PLACEHOLDER.finditer(content):
            self.parts.append(content[position : match.start()])
            position = match.end()
            try:
                self.parts.append(b"{{" if match["braces"] else _read_field(match, names))
            except ValueError as error:
                line = content.count(b"\n", 0, position) + 1
                mistakes.append(f"{label}, line {line}: {error}")
                if len(mistakes) == MAX_MISTAKES:
                    break
        if mistakes:
            raise TemplateError(*mistakes)
        self.parts.append(content[position:])
        self.names = {part.name for part in self.parts if isinstance(part, Field)}
        self.unformatted = {p.name for p in self.parts if isinstance(p, Field) and not p.format}

    def fill(self, values: Mapping[str, float]) -> bytes:
        return b"".join(
            part if isinstance(part, bytes) else self._write(part, values[part.name]).encode()
            for part in self.parts
        )

    def _write(self, field: Field, value: float) -> str:
        if not field.format:
            return _plain(value)
        where = f"{self.label}: the input {field.name} = {value!r}"
        placeholder = "{{" + f"{field.name}:{field.format}" + "}}"
        whole = field.format.endswith("d")
        if whole and not value.is_integer():
            raise JobError(f"{where} is not the whole number that {placeholder} needs; use .0f")
        text = format(int(value) if whole else value, field.format)
        if field.width and len(text) > field.width:
            raise JobError(
                f"{where} is too wide for {placeholder}: {text!r} has {len(text)} characters; "
                "widen the field, or ask for fewer digits"
            )
        return text


def _plain(value: float) -> str:
    """Every digit, except those that would push an exponent past FREE_WIDTH."""
    text, digits = repr(value), 15
    while "e" in text and len(text) > FREE_WIDTH:
        digits -= 1
        text = f"{value:.{digits}e}"
    return text


def _read_field(match: re.Match[bytes], names: Collection[str]) -> Field:
    try:
        name = composed(match["name"].decode())
    except UnicodeDecodeError:
        name = match["name"].decode("cp1252", "replace")
    if name not in names:
        raise ValueError(f"{quote(name)} is not an input; {suggest(name, names)}")
    text = (match["format"] or b"").decode("latin-1").strip()
    if not (parts := FORMAT.fullmatch(text)):
        raise ValueError(f"{quote(text)} is no number format; write it as 12.5e, .6f, .10g or 8d")
    return Field(name, text, int(parts["width"]) if parts["width"] else None)
