"""The objects of a JSON file as rows."""

from collections.abc import Iterable, Iterator
from typing import Any

from usage.errors import BadInput, shown
from usage.files.columns import Columns, Row
from usage.files.documents import Document


def json_rows(documents: Iterable[Document], columns: Columns) -> Iterator[Row]:
    names, renamer = frozenset(columns.names), _Renamer(columns)
    for document in documents:
        line, value, size = document.line, document.value, len(document.text)
        if type(value) is dict and names.issuperset(value):
            yield Row("line", line, value, None, size, document.item)
        elif document.error:
            yield Row("line", line, {}, document.error, item=document.item)
        elif (records := _enveloped(value, columns)) is None:
            yield renamer.row(value, line, size, document.item)
        else:
            for item, record in enumerate(records, 1):
                yield renamer.row(record, line, size // len(records), item)


def _enveloped(value: object, columns: Columns) -> list[Any] | None:
    """The records in an envelope such as {"results": [...]}, if this is one."""
    if isinstance(value, dict) and not any(map(columns.name, value)):
        lists = [item for item in value.values() if isinstance(item, list)]
        if len(lists) == 1 and all(isinstance(record, dict) for record in lists[0]):
            return lists[0]
    return None


class _Renamer:
    """Remembers the last keys that it saw, since the objects of one file mostly have the same."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._keys: list[str] = []
        self._names: list[str] = []

    def row(self, record: object, line: int, size: int, item: int) -> Row:
        if not isinstance(record, dict):
            return Row("line", line, {}, BadInput(f"must be a JSON object, not {shown(record)}"), item=item)
        if (keys := list(record)) != self._keys:
            fields = self._columns.fields(keys)
            self._keys, self._names = keys, [fields.get(index, key) for index, key in enumerate(keys)]
        return Row("line", line, dict(zip(self._names, record.values(), strict=True)), None, size, item)
