"""Templates of input decks, with placeholders such as `{{name}}` or `{{-0.25 * name:12.5e}}`.

Every other byte of a template is kept as it is. The text between `{{for i in name}}` and `{{end}}`
is written once for each element of a list.
"""

import math
import re
from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bss_hpc.core.errors import JobError
from bss_hpc.core.expression import Instruction, loads, parse_expression
from bss_hpc.core.graph import Graph
from bss_hpc.core.layout import Layout
from bss_hpc.core.spelling import closest, quote, suggest
from bss_hpc.core.text import composed
from bss_hpc.simulators.numbers import nastran_field

PLACEHOLDER = re.compile(rb'\{\{(?:[ \t]*"\{\{"[ \t]*|(?P<inside>[^{}\r\n]{1,2000}+))\}\}')
# The inside of a placeholder that is just a name, with or without a format.
BARE_NAME = re.compile(rb"[ \t]*[A-Za-z_\x80-\xff][\w\x80-\xff]*[ \t]*(?::.{0,40}[ \t]*)?")
FORMAT = re.compile(r"[<>]?[-+ ]?#?0?(?P<width>[1-9]\d{0,2})?(?:d|(?:\.\d\d?)?[eEfFgG]?)")
# The widths of the small and the large field of a Nastran card, by the name of the format.
NASTRAN_WIDTHS = {"nastran8": 8, "nastran16": 16}
FOR = re.compile(r"\s*for\s+([^\W\d]\w*)\s+in\s+([^\W\d]\w*)\s*")
REST_OF_LINE = re.compile(rb"[ \t]*(?:\r?\n|\r|\Z)")
ESCAPE = 'for two braces that are no placeholder, write {{"{{"}}'
# At most this many mistakes are reported for one template, so that the message stays readable.
MAX_MISTAKES = 20
# CalculiX reads only this many characters of a number, and so takes 1.234567890123456e-05 for 1.23.
FREE_WIDTH = 20


class TemplateError(ValueError):
    """The error for a faulty template. Each of its arguments is a sentence on one mistake."""


class _AmbiguousBraces(ValueError):
    """The error for text in double braces that may be a faulty placeholder or part of the deck."""


@dataclass(frozen=True)
class Placeholder:
    """An expression in a template, with the format in which its value is written."""

    text: str
    node: int  # the expression's node in the template's graph
    format: str
    width: int | None
    is_counter: bool = False  # whether the expression uses only a block's counter


@dataclass(frozen=True)
class Block:
    """A part of a template that is written `length` times.

    The name `counter` stands for the list 1, 2, ..., `length`. Text outside any `{{for}}` is a
    block of length 1, with no counter.
    """

    counter: str = ""
    length: int = 1
    start: int = 0  # the offset in the template of the block's `{{for}}`
    parts: "tuple[bytes | Placeholder, ...]" = ()


class Template:
    """A parsed template, which can be filled in with the inputs' values.

    `derived` is the program that computes the derived values, which placeholders may use beside the
    inputs. `label` names the template in messages. The constructor raises TemplateError if there
    are mistakes.

    A deck may have double braces of its own. Those that might be a faulty placeholder are kept as
    they are, and listed in `doubts`. They count as mistakes if `strict` is set, or if the template
    has arithmetic.
    """

    def __init__(
        self,
        content: bytes,
        inputs: Layout | Collection[str],
        label: str,
        derived: Sequence[Instruction] = (),
        strict: bool = False,
    ) -> None:
        if content.startswith((b"\xff\xfe", b"\xfe\xff")):
            raise TemplateError(f"{label} is saved as UTF-16; save it as UTF-8 or plain text")
        layout = inputs if isinstance(inputs, Layout) else Layout(inputs)
        self.content, self.label, self.inputs, self.graph = content, label, layout.inputs, Graph()
        self.scope = self.graph.define(derived)
        self.has_lists, self._seeds = bool(layout.lengths), layout.seeds
        self._ones = {name: np.ones((length, 1)) for name, length in layout.lengths.items()}
        self._stand_ins: dict[int, Any] = {}  # for each node, a dummy value of the right shape
        self._known = dict.fromkeys([*self.inputs, *self.scope])
        self.blocks: list[Block] = []  # the whole template, in order
        self.doubts: list[str] = []
        self._mistakes: list[str] = []
        self._read_blocks()
        parts = (part for block in self.blocks for part in block.parts)
        self.fields = list({part: None for part in parts if isinstance(part, Placeholder)})
        self.computed = [each.node for each in self.fields if each.text not in self.inputs]
        doubts = [f"{each}; {ESCAPE}" for each in self.doubts if strict or self.computed]
        if self._mistakes or doubts:
            raise TemplateError(*self._mistakes, *doubts)
        names = self.graph.names(each.node for each in self.fields)
        self.names = {name: node for name, node in names.items() if name[0] != "#"}
        self._counters = {node: int(name[1:]) for name, node in names.items() if name[0] == "#"}
        self.unformatted = {each.text for each in self.fields if not each.format}

    def fill(self, values: Mapping[str, Any]) -> bytes:
        """Return the template filled in with `values`, which has a number or a list for each input.

        Raises ValueError if a placeholder's arithmetic gives no finite number, and JobError if a
        value does not fit its format.
        """
        given = {
            node: np.array(values[name], float)[..., None] for name, node in self.names.items()
        }
        given |= {node: np.arange(1.0, n + 1)[:, None] for node, n in self._counters.items()}
        results = self.graph.evaluate([each.node for each in self.fields], given)
        texts = {
            each: [self._write(each, value).encode() for value in np.ravel(result).tolist()]
            for each, result in zip(self.fields, results, strict=True)
        }
        filled: list[bytes] = []
        for block in self.blocks:
            columns = [[part] if isinstance(part, bytes) else texts[part] for part in block.parts]
            columns = [each * block.length if len(each) == 1 else each for each in columns]
            filled += map(b"".join, zip(*columns, strict=True))
        return b"".join(filled)

    def _read_blocks(self) -> None:
        """Divide the content into `blocks` of text and placeholders, and note any mistakes."""
        content, block, position = self.content, Block(), 0
        parts: list[bytes | Placeholder] = []
        fields: dict[tuple[bytes, str, int], Placeholder | None] = {}
        for match in PLACEHOLDER.finditer(content):
            key = (inside := match["inside"]), block.counter, block.length
            try:
                if inside and (following := self._next_block(inside, block, match.start())):
                    start, end = _with_its_line(content, *match.span())
                    self.blocks.append(replace(block, parts=(*parts, content[position:start])))
                    block, parts, position = following, [], end
                    continue
                if inside and key not in fields:
                    fields[key] = None
                    fields[key] = self._read_field(inside, block)
            except ValueError as error:
                self._note(error, match.end())
            if part := fields.get(key) if inside else b"{{":
                parts += [content[position : match.start()], part]
                position = match.end()
        self.blocks.append(replace(block, parts=(*parts, content[position:])))
        if block.counter:
            self._note(ValueError("this block has no {{end}}"), block.start)

    def _note(self, error: ValueError, position: int) -> None:
        """Record an error as a mistake or in `doubts`, with the line of the offset `position`."""
        found = self.doubts if isinstance(error, _AmbiguousBraces) else self._mistakes
        if len(found) < MAX_MISTAKES:
            line = self.content.count(b"\n", 0, position) + 1
            found.append(f"{self.label}, line {line}: {error}")

    def _next_block(self, inside: bytes, block: Block, start: int) -> Block | None:
        """Return the block that begins after a `{{for}}` or an `{{end}}`, or None for other braces.

        `inside` is the text in the braces, `start` is their offset, and `block` is the block that
        they stand in.
        """
        if block.counter and inside.strip() == b"end":
            return Block()
        if not (found := FOR.fullmatch(_decoded(inside))):
            return None
        (counter, name), known = found.groups(), self._known
        shape = (
            self._shape(self.scope.get(name, self.graph.add("name", name))) if name in known else ()
        )
        if not shape and not self.has_lists:
            return None  # the job has no lists, so these braces belong to the deck
        if block.counter:
            raise ValueError("blocks cannot be nested; close the one before with {{end}}")
        if not shape:
            self._note(ValueError(f"{quote(name)} is not a list; {suggest(name, known)}"), start)
        if counter in known:
            self._note(
                ValueError(f"{counter} is an input, or derived; count by another name"), start
            )
        return Block(counter, shape[0] if shape else 0, start)

    def _shape(self, node: int) -> tuple[int, ...]:
        """Return the shape of a node's value, which is (k,) for a list and () for a number.

        Raises ValueError if the expression combines lists whose lengths do not fit together.
        """
        graph, stand_ins = self.graph, self._stand_ins
        for each in graph.below([node], stops=stand_ins):
            if each in stand_ins:
                continue
            if graph.action(each) == "name":
                value = self._ones.get(graph.nodes[each][1], np.ones(1))
            else:
                given = {operand: stand_ins[operand] for operand in graph.operands(each)}
                (value,) = graph.evaluate([each], given)
            stand_ins[each] = np.broadcast_to(1.0, value.shape) if np.ndim(value) == 2 else value
        return np.shape(stand_ins[node])[:-1]

    def _write(self, field: Placeholder, value: float) -> str:
        """Return the text for one value of a placeholder, in the placeholder's format."""
        kind = "input" if field.text in self.inputs else "value"
        where = f"{self.label}: the {kind} {field.text} = {value!r}"
        if kind == "value" and not math.isfinite(value):
            raise ValueError(f"{where} is not a finite number")
        if not field.format:
            return str(int(value)) if field.is_counter and value.is_integer() else _plain(value)
        if field.format in NASTRAN_WIDTHS:
            return nastran_field(value, NASTRAN_WIDTHS[field.format])
        placeholder = "{{" + f"{field.text}:{field.format}" + "}}"
        whole = field.format.endswith("d")
        if whole and not value.is_integer():
            raise JobError(f"{where} is not the whole number that {placeholder} needs; use .0f")
        text = format(int(value) if whole else value, field.format)
        if field.width and len(text) > field.width:
            fits = f"nastran{field.width}"
            other = f", or write :{fits} for a card" if fits in NASTRAN_WIDTHS and not whole else ""
            raise JobError(
                f"{where} is too wide for {placeholder}: {text!r} has {len(text)} characters; "
                f"widen the field, or ask for fewer digits{other}"
            )
        return text

    def _read_field(self, inside: bytes, block: Block) -> Placeholder | None:
        """Return the placeholder for the text `inside` double braces, or None if it is deck text.

        Raises ValueError for a faulty placeholder, and _AmbiguousBraces if the text may be either.
        """
        text, _, form = (part.strip() for part in _decoded(inside).partition(":"))
        counter: dict[str, Any] = {}
        if block.counter:
            # Arithmetic works element by element, so `soil[i]` is evaluated as the whole list.
            text = re.sub(rf"\[\s*{block.counter}\s*\]", "", text)
            counter[block.counter] = self.graph.add("name", f"#{block.length}")
            self._ones.setdefault(f"#{block.length}", np.ones((block.length, 1)))
        known, bare = ChainMap(counter, self._known), BARE_NAME.fullmatch(inside)
        program: list[Instruction] = [("load", text)]
        if not bare or not text.isidentifier():
            try:
                program = parse_expression(text.replace("#", "?"), known, any_name=True)
            except ValueError as error:
                if bare or set(re.findall(r"(?<![\w.])\w+", text)).intersection(known):
                    raise (ValueError if bare or self.has_lists else _AmbiguousBraces)(
                        f"in {quote(text)}, {error}"
                    ) from None
                return None
        if not (used := loads(program)):
            return None
        if unknown := [name for name in used if name not in known]:
            meant = bare or unknown != used or all(closest(name, known) for name in unknown)
            raise (ValueError if meant else _AmbiguousBraces)(
                f"{quote(unknown[0])} is not an input, nor derived from inputs alone; "
                + suggest(unknown[0], known)
            )
        if not form and re.sub(r"\[\s*\d+\s*\]$", "", text) in self._seeds:
            form = "d"
        parts = FORMAT.fullmatch(form)
        if not parts and form not in NASTRAN_WIDTHS:
            raise ValueError(
                f"{quote(form)} is no number format; write it as 12.5e, .6f, .10g, 8d or nastran8"
            )
        node = self.graph.include(program, ChainMap(counter, self.scope))
        assert node is not None
        if (shape := self._shape(node)) and not block.counter:
            raise ValueError(
                f"{quote(text)} is a list; take one element, or its max or sum, or repeat the line "
                "between {{for i in its_name}} and {{end}}"
            )
        if shape and block.length and shape[0] != block.length:
            raise ValueError(
                f"{quote(text)} has {shape[0]:,} elements, and the block {block.length:,}"
            )
        width = int(parts["width"]) if parts and parts["width"] else None
        return Placeholder(text, node, form, width, used == [block.counter])


def _decoded(inside: bytes) -> str:
    """Return the bytes inside a placeholder as text, reading them as UTF-8 or else Windows-1252."""
    try:
        return composed(inside.decode())
    except UnicodeDecodeError:
        return inside.decode("cp1252", "replace")


def _with_its_line(content: bytes, start: int, end: int) -> tuple[int, int]:
    """Return the span of the template to remove for the `{{for}}` or `{{end}}` at `start:end`.

    If the braces stand alone on their line, the span covers the whole line.
    """
    first = len(content[:start].rstrip(b" \t"))
    rest = REST_OF_LINE.match(content, end)
    alone = content[max(first - 1, 0) : first] in b"\r\n"
    return (first, rest.end()) if rest and alone else (start, end)


def _plain(value: float) -> str:
    """Return a value with all its digits, or with fewer if its exponent would pass FREE_WIDTH."""
    text, digits = repr(value), 15
    while "e" in text and len(text) > FREE_WIDTH:
        digits -= 1
        text = f"{value:.{digits}e}"
    return text
