"""Templates: bytes with `{{name}}` or `{{-0.25 * name:12.5e}}` in them. Other bytes are kept."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bss_hpc.core.errors import JobError
from bss_hpc.core.expression import Instruction, loads, parse_expression
from bss_hpc.core.graph import Graph
from bss_hpc.core.spelling import closest, quote, suggest
from bss_hpc.core.text import composed

PLACEHOLDER = re.compile(rb'\{\{(?:[ \t]*"\{\{"[ \t]*|(?P<inside>[^{}\r\n]{1,2000}+))\}\}')
BARE_NAME = re.compile(rb"[ \t]*[A-Za-z_\x80-\xff][\w\x80-\xff]*[ \t]*(?::.{0,40}[ \t]*)?")
FORMAT = re.compile(r"[<>]?[-+ ]?#?0?(?P<width>[1-9]\d{0,2})?(?:d|(?:\.\d\d?)?[eEfFgG]?)")
ESCAPE = 'for two braces that are no placeholder, write {{"{{"}}'
MAX_MISTAKES = 20
# CalculiX reads this much of a number, and so takes 1.234567890123456e-05 for 1.23.
FREE_WIDTH = 20


class TemplateError(ValueError):
    """Its arguments are the mistakes, one sentence each."""


class _Doubt(ValueError):
    """The text in a pair of braces may be a faulty placeholder, or the deck's own."""


@dataclass(frozen=True)
class Field:
    text: str
    node: int
    format: str
    width: int | None


class Template:
    """`derived` stores the values that it may use beside the inputs, and `label` names it.

    A deck may have double braces of its own. Those that might be a faulty placeholder are kept and
    listed in `doubts`; with `strict`, or beside arithmetic, they are mistakes.
    """

    def __init__(
        self,
        content: bytes,
        names: Collection[str],
        label: str,
        derived: Sequence[Instruction] = (),
        strict: bool = False,
    ) -> None:
        if content.startswith((b"\xff\xfe", b"\xfe\xff")):
            raise TemplateError(f"{label} is saved as UTF-16; save it as UTF-8 or plain text")
        self.content, self.label, self.inputs, self.graph = content, label, list(names), Graph()
        self.scope = self.graph.define(derived)
        self.parts: list[bytes | Field] = []
        self.doubts: list[str] = []
        fields: dict[bytes, Field | None] = {}
        mistakes: list[str] = []
        position = 0
        for match in PLACEHOLDER.finditer(content):
            try:
                if (inside := match["inside"]) and inside not in fields:
                    fields[inside] = None
                    fields[inside] = self._read_field(inside)
            except ValueError as error:
                found = self.doubts if isinstance(error, _Doubt) else mistakes
                if len(found) < MAX_MISTAKES:
                    line = content.count(b"\n", 0, match.end()) + 1
                    found.append(f"{label}, line {line}: {error}")
            if part := fields[inside] if inside else b"{{":
                self.parts += [content[position : match.start()], part]
                position = match.end()
        self.parts.append(content[position:])
        self.fields = [each for each in fields.values() if each]
        self.computed = [each.node for each in self.fields if each.text not in names]
        mistakes += [f"{each}; {ESCAPE}" for each in self.doubts if strict or self.computed]
        if mistakes:
            raise TemplateError(*mistakes)
        self.names = self.graph.names(each.node for each in self.fields)
        self.unformatted = {each.text for each in self.fields if not each.format}

    def fill(self, values: Mapping[str, float]) -> bytes:
        """Raises ValueError where its arithmetic gives no finite number."""
        given = {node: np.array([values[name]]) for name, node in self.names.items()}
        results = self.graph.evaluate([each.node for each in self.fields], given)
        texts = {
            each: self._write(each, np.asarray(result).item()).encode()
            for each, result in zip(self.fields, results, strict=True)
        }
        return b"".join(part if isinstance(part, bytes) else texts[part] for part in self.parts)

    def _write(self, field: Field, value: float) -> str:
        kind = "input" if field.text in self.inputs else "value"
        where = f"{self.label}: the {kind} {field.text} = {value!r}"
        if kind == "value" and not math.isfinite(value):
            raise ValueError(f"{where} is not a finite number")
        if not field.format:
            return _plain(value)
        placeholder = "{{" + f"{field.text}:{field.format}" + "}}"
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

    def _read_field(self, inside: bytes) -> Field | None:
        """None for text that is the deck's own."""
        try:
            written = composed(inside.decode())
        except UnicodeDecodeError:
            written = inside.decode("cp1252", "replace")
        text, _, form = (part.strip() for part in written.partition(":"))
        known, bare = [*self.inputs, *self.scope], BARE_NAME.fullmatch(inside)
        program: list[Instruction] = [("load", text)]
        if not bare or not text.isidentifier():
            try:
                program = parse_expression(text.replace("#", "?"), known, any_name=True)
            except ValueError as error:
                if bare or set(re.findall(r"(?<![\w.])\w+", text)).intersection(known):
                    raise (ValueError if bare else _Doubt)(f"in {quote(text)}, {error}") from None
                return None
        if not (used := loads(program)):
            return None
        if unknown := [name for name in used if name not in known]:
            meant = bare or unknown != used or all(closest(name, known) for name in unknown)
            raise (ValueError if meant else _Doubt)(
                f"{quote(unknown[0])} is not an input, nor derived from inputs alone; "
                + suggest(unknown[0], known)
            )
        if not (parts := FORMAT.fullmatch(form)):
            raise ValueError(
                f"{quote(form)} is no number format; write it as 12.5e, .6f, .10g or 8d"
            )
        node = self.graph.include(program, dict(self.scope))
        assert node is not None
        ones = dict.fromkeys(self.graph.names([node]).values(), np.ones(1))
        if np.ndim(self.graph.evaluate([node], ones)[0]) > 1:
            raise ValueError(f"{quote(text)} is a list; take one element, or its max or sum")
        return Field(text, node, form, int(parts["width"]) if parts["width"] else None)


def _plain(value: float) -> str:
    """Every digit, except those that would push an exponent past FREE_WIDTH."""
    text, digits = repr(value), 15
    while "e" in text and len(text) > FREE_WIDTH:
        digits -= 1
        text = f"{value:.{digits}e}"
    return text
