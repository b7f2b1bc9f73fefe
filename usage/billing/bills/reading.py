"""Reading the files of a bill, in any of the formats."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from usage.billing.bills.exports import Export
from usage.billing.bills.formats import NO_ROWS, format_of
from usage.billing.bills.formats.base import Format
from usage.billing.bills.formats.focus import Focus, parts_in_manifest
from usage.billing.bills.tally import Asked, Tally, TooManyLines
from usage.errors import BadInput, shown
from usage.files import InputFile, ReadOptions, open_file
from usage.files.content import Origin
from usage.files.reading import Parquet

_ERRORS_SHOWN = 3
_NO_PARQUET = (
    "The file is Parquet, which is not read. Choose CSV for the export instead: "
    '"gzip - text/csv" in AWS Data Exports, "CSV" in Azure\'s exports, or CSV when you export from BigQuery.'
)


class Bills(NamedTuple):
    exports: list[Export]
    notes: list[str]
    """What was assumed or left out, for the user to see."""


def read_bills(files: Sequence[tuple[str, Origin]], asked: Asked, options: ReadOptions) -> Bills:
    """Read named files, and add them up. One bad row refuses them all: part of a bill would mislead."""
    reader = BillReader(asked)
    for name, origin in files:
        try:
            with open_file(origin, options) as file:
                reader.read(name, file)
        except BadInput as error:
            cause = _NO_PARQUET if isinstance(error, Parquet) else str(error)
            raise type(error)(f"{name}: {cause}" if len(files) > 1 else cause) from None
    return reader.finish()


class BillReader:
    def __init__(self, asked: Asked) -> None:
        self._asked = asked
        self._focus = Tally(asked, accounts_apart=True)
        self._sources: dict[Tally, tuple[type[Format], list[str]]] = {}
        self._names: dict[bytes, str] = {}
        self._parts_wanted = 0
        self._notes: list[str] = []

    def read(self, name: str, file: InputFile) -> None:
        if (digest := file.digest()) in self._names:
            self._notes.append(f"{shown(name)} was skipped, as a copy of {shown(self._names[digest])}.")
            return
        self._names[digest] = name
        if (parts := parts_in_manifest(file)) is not None:
            self._parts_wanted += parts
            return
        kind, headings = format_of(file)
        tally = self._focus if kind is Focus else Tally(self._asked)
        self._sources.setdefault(tally, (kind, []))[1].append(name)
        _read_rows(file, kind(file, headings, tally))
        self._notes += file.notes

    def finish(self) -> Bills:
        self._check_parts()
        found = {tally: _finished(tally, kind, names) for tally, (kind, names) in self._sources.items()}
        _check_overlap((self._sources[tally][0], exports) for tally, exports in found.items())
        notes = [*self._notes, *(note for tally in found for note in tally.notes)]
        return Bills([export for exports in found.values() for export in exports], list(dict.fromkeys(notes)))

    def _check_parts(self) -> None:
        given = len(self._sources[self._focus][1]) if self._focus in self._sources else 0
        if given < self._parts_wanted or not self._sources:
            raise BadInput(
                f"Parts that the manifest lists: {self._parts_wanted:,}. Parts that were given: {given:,}. "
                "Give all of them at once, since each day's bill is replaced whole."
            )


def _read_rows(file: InputFile, layout: Format) -> None:
    errors, bad_rows = [], 0
    for row in file.rows(layout.columns):
        try:
            layout.read(row.checked())
        except TooManyLines:
            raise
        except BadInput as error:
            bad_rows += 1
            if bad_rows <= _ERRORS_SHOWN:
                errors.append(f"{row.place}: {error}")
    if errors:
        if bad_rows > len(errors):
            errors.append(f"and {bad_rows - len(errors):,} more")
        raise BadInput(f"Nothing was stored, since part of a bill would mislead. Correct {'; '.join(errors)}.")
    layout.finish()


def _finished(tally: Tally, kind: type[Format], names: list[str]) -> list[Export]:
    exports = tally.finish()
    name = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1:,} more"
    if tally.left_out() and not any(export.items or export.others for export in exports):
        whose = f" at {tally.asked.provider}" if tally.asked.provider else ""
        raise BadInput(
            f"Nothing was stored, since no line of {shown(name)} is for LLM usage{whose}. "
            f"It has {tally.left_out()}. {kind.advice}".strip()
        )
    if not exports:
        raise BadInput(NO_ROWS)
    for export in exports:
        export.file_name = name
    return exports


def _check_overlap(sources: Iterable[tuple[type[Format], list[Export]]]) -> None:
    """Files are added up, so two that may be the same bill, in two layouts or from two days, are refused."""
    formats: dict[object, tuple[type[Format], str]] = {}
    lines: dict[object, Export] = {}
    for kind, exports in sources:
        for export in exports:
            for item, _ in export.all_items():
                first_kind, other = formats.setdefault((export.provider, item.day), (kind, export.file_name))
                first = export if kind is Focus else lines.setdefault((export.provider, item), export)
                if first_kind is not kind or first is not export:
                    raise BadInput(
                        f"{shown(other)} and {shown(export.file_name)} both have {export.provider}'s {item.day}. Give "
                        "them one at a time: the later replaces the earlier, unless each has an --account of its own."
                    )
