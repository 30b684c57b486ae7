"""Reads `schema.toml`, which ties the names in a run folder to the names in the code."""

import dataclasses
import tomllib
from functools import cache, cached_property
from importlib import import_module, resources
from typing import Any


@dataclasses.dataclass(frozen=True)
class Kind:
    tag: str
    source: str  # "module:name", under this package
    attributes: dict[str, str]  # of each stored field

    @cached_property
    def kind(self) -> type:
        """The class. It is imported only when needed, so that `status` stays quick."""
        module, name = self.source.split(":")
        kind = getattr(import_module(f"bss_hpc.{module}"), name)
        if odd := {field.name for field in dataclasses.fields(kind)} ^ {*self.attributes.values()}:
            raise NotImplementedError(
                f"{self.source} and {self.tag} in store/schema.toml differ in {sorted(odd)}"
            )
        return kind

    def take_apart(self, value: Any) -> dict[str, Any]:
        assert type(value) is self.kind
        return {name: getattr(value, attribute) for name, attribute in self.attributes.items()}

    def build(self, fields: dict[str, Any]) -> Any:
        """No field takes a default here: what an older format lacks, `migrations` adds."""
        if odd := fields.keys() ^ self.attributes.keys():
            how = "has the unknown" if min(odd) in fields else "lacks the"
            raise ValueError(f"its {self.tag} {how} field {min(odd)!r}")
        return self.kind(**{self.attributes[name]: value for name, value in fields.items()})


@cache
def entries() -> dict[str, Kind]:
    tables = tomllib.loads(resources.files(__package__).joinpath("schema.toml").read_text())
    found: dict[str, Kind] = {}
    for tag, table in tables.items():
        attributes = {}
        for word in table["fields"].split():
            name, _, attribute = word.partition("=")
            attributes[name] = attribute or name
        found[tag] = Kind(tag, table["class"], attributes)
    return found


def of_tag(tag: str) -> Kind:
    if tag not in entries():
        raise ValueError(f"it holds the unknown class {tag!r}")
    return entries()[tag]


def of_class(kind: type) -> Kind:
    source = f"{kind.__module__.removeprefix('bss_hpc.')}:{kind.__name__}"
    if source not in _by_source():
        raise TypeError(f"a checkpoint cannot hold a {source}, which store/schema.toml lacks")
    return _by_source()[source]


@cache
def _by_source() -> dict[str, Kind]:
    return {entry.source: entry for entry in entries().values()}
