"""The fields that a reader wants, and a row of them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import msgspec

from usage.errors import BadInput

_NOT_A_LETTER = re.compile(r"[\W_]")
_LONGEST_HEADING = 100


@lru_cache(maxsize=1024)
def _folded(heading: str) -> str:
    return _NOT_A_LETTER.sub("", unicodedata.normalize("NFKC", heading)).lower()


@dataclass(frozen=True)
class Columns:
    texts: Sequence[str] = ()
    times: Sequence[str] = ()
    counts: Sequence[str] = ()
    """Whole numbers."""
    amounts: Sequence[str] = ()
    """Numbers that may have a fraction, and a dollar sign."""
    objects: Sequence[str] = ()
    """In a table, cells that hold JSON."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Other headings for these fields, used where the field has no column under its own name."""
    note_ignored: bool = True
    """Whether the user is told of a table's other columns."""

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (*self.texts, *self.times, *self.counts, *self.amounts, *self.objects)

    @cached_property
    def _own(self) -> dict[str, str]:
        return {_folded(name): name for name in self.names}

    @cached_property
    def _other(self) -> dict[str, str]:
        return {_folded(alias): name for alias, name in self.aliases.items()}

    def own_name(self, heading: object) -> str | None:
        """The field that this heading spells, in any case, with any spaces and punctuation."""
        return self._own.get(_folded(heading)) if _is_heading(heading) else None

    def name(self, heading: Any) -> str | None:
        """The same, or the field that it is an alias of."""
        if not _is_heading(heading):
            return None
        return self._own.get(_folded(heading)) or self._other.get(_folded(heading))

    def fields(self, headings: Sequence[Any]) -> dict[int, str]:
        """The field under each of these headings that names one. An alias gives way to the field's own name."""
        own = {self.own_name(heading) for heading in headings}
        return {
            index: name
            for index, heading in enumerate(headings)
            if (name := self.name(heading)) and (name not in own or self.own_name(heading))
        }


def _is_heading(value: object) -> bool:
    return isinstance(value, str) and len(value) <= _LONGEST_HEADING


class Row(msgspec.Struct, gc=False):
    unit: str
    """`line` in JSON, `row` in a table."""
    number: int
    fields: dict[str, Any]
    error: BadInput | None = None
    size: int = 0
    """Roughly its bytes in the file, for a caller that holds many rows at once."""
    item: int = 0
    """Its number in a JSON array, from 1, since a whole array may be on one line."""

    @property
    def place(self) -> str:
        return f"{self.unit} {self.number}" + (f", item {self.item}" if self.item else "")

    def checked(self) -> dict[str, Any]:
        if self.error:
            raise self.error
        return self.fields
