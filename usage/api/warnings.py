"""A reply that is an object names, in `warnings`, each parameter that its route ignored."""

from decimal import Decimal
from typing import Any

import msgspec
from django.http import QueryDict

from usage.days import zone_name
from usage.errors import shown

MOST_NAMED = 20
HEADER = "Costtracker-Warnings"
"""The header that carries a CSV's warnings, as a JSON list."""
_OF_ZONES = ("timezone", "tz")


class WatchedQuery(QueryDict):
    """A request's parameters, with a record of which ones were read."""

    def __init__(self, query_string: Any = None, mutable: bool = False, encoding: str | None = None) -> None:
        super().__init__(query_string, mutable, encoding)
        self._read: set[str] = set()
        self._read_whole: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self._read.add(name)
        return super().__getitem__(name)

    def getlist(self, name: str, default: Any = None) -> Any:
        self._read_whole.add(name)
        return super().getlist(name, default)

    def warnings(self) -> list[str]:
        warnings = []
        for name, given in self.lists():
            if name in self._read_whole:
                continue
            if name not in self._read:
                hint = f" Days are {zone_name()}." if name.lower() in _OF_ZONES else ""
                warnings.append(f"The parameter {shown(name)} was ignored.{hint}")
            elif len(set(given)) > 1:
                warnings.append(f"The parameter {shown(name)} has several values. All but the last were ignored.")
            elif not given[-1].strip():
                # A script's unset variable would otherwise pass everyone's spend off as one user's.
                warnings.append(f"The parameter {shown(name)} is empty, and was ignored.")
        if len(warnings) > MOST_NAMED:
            return [*warnings[:MOST_NAMED], f"So were {len(warnings) - MOST_NAMED} more."]
        return warnings


def with_warnings(reply: object, warnings: list[str], zone: str = "") -> object:
    """Add warnings to a reply, after any that it has of its own. A report that is no list also gets its time zone."""
    if not isinstance(reply, msgspec.Struct | dict):
        return reply
    fields = msgspec.to_builtins(reply, builtin_types=(Decimal,), enc_hook=str)
    if zone and "results" not in fields:
        fields.setdefault("timeZone", zone)
    return {**fields, "warnings": [*fields.get("warnings", ()), *warnings]}
