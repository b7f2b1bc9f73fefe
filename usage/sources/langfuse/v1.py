"""The page-based API of older self-hosted servers.

It pages by offset, newest first, with no order among rows of one start time, so such rows repeat or vanish between
pages. We therefore ask only for first pages, and move the end of the window down to the oldest time seen.
"""

from datetime import datetime, timedelta
from itertools import count
from typing import Any
from urllib.parse import quote

from usage import values
from usage.errors import BadInput
from usage.metering.formats.fields import label, part
from usage.models import LangfuseProject
from usage.sources.langfuse.client import Client, NoSuchRoute, SyncError, timestamp
from usage.sources.langfuse.rows import TYPES

LARGEST_PAGE = 100
MOST_FRUITLESS_PASSES = 8
# How long before its generations a trace is looked for in the list, and how long after.
TRACE_LEAD, TRACE_LAG = timedelta(days=1), timedelta(minutes=1)
_TICK = timedelta(milliseconds=1)

Row = dict[str, Any]


def read_page(
    client: Client, project: LangfuseProject, start: datetime, end: datetime, size: int, cursor: str
) -> tuple[list[Any], str]:
    """The cursor is a type, and the time before which its rows are still unread."""
    kind, _, before = (cursor or TYPES[0]).partition(" ")
    listing = _Listing(client, kind, min(size, LARGEST_PAGE))
    try:
        rows, rest = listing.newest(start, values.moment(before) if before else end)
    except SyncError as error:
        # Langfuse 2 has no type for embeddings.
        if error.status != 400 or kind == TYPES[0]:
            raise
        rows, rest = [], None
    _add_traces(client, project, [row for row in rows if _time(row) and label(row, "traceId")], listing.size)
    if rest:
        return rows, f"{kind} {timestamp(rest)}"
    return rows, TYPES[1] if kind == TYPES[0] else ""


class _Listing:
    def __init__(self, client: Client, kind: str, size: int) -> None:
        self._client, self._kind, self.size = client, kind, size

    def newest(self, start: datetime, end: datetime) -> tuple[list[Any], datetime | None]:
        """Every row from some time up to `end`, and that time, or None if it is `start`."""
        rows, total = self._page(start, end, 1, self.size)
        distinct = _by_identity(rows)
        if len(distinct) >= total:
            return rows, None
        times = [time for time in map(_time, rows) if time]
        if total <= self.size or not times or times != sorted(times, reverse=True) or len(distinct) < len(rows):
            return self._every_row(start, end), None
        oldest = times[-1]
        if oldest == times[0]:
            return self._every_row(oldest, end), oldest if oldest > start else None
        return [row for row in rows if _time(row) != oldest], oldest + _TICK

    def _every_row(self, start: datetime, end: datetime) -> list[Any]:
        """Page by offset, with the pages cut at other places each time, until as many rows are seen as there are."""
        seen: dict[object, Any] = {}
        size, fruitless = self.size, 0
        while True:
            known = len(seen)
            for number in count(1):
                rows, total = self._page(start, end, number, size)
                seen |= _by_identity(rows)
                if len(seen) >= total:
                    return list(seen.values())
                if not rows or number * size >= total:
                    break
            if len(seen) > known:
                fruitless = 0
            elif total <= size:
                # One page cannot lose a row to the order. The server has counted a row that it holds twice.
                return list(seen.values())
            elif (fruitless := fruitless + 1) >= MOST_FRUITLESS_PASSES:
                raise SyncError(
                    f"Langfuse counts {total:,} rows from {timestamp(start)} to {timestamp(end)} but lists only "
                    f"{len(seen):,}. Its v1 API has no stable order; Langfuse 4 cures that."
                )
            size = size - 7 if size > self.size // 2 + 7 else self.size

    def _page(self, start: datetime, end: datetime, number: int, size: int) -> tuple[list[Any], int]:
        window = {"fromStartTime": timestamp(start), "toStartTime": timestamp(end)}
        body = self._client.get("observations", {"type": self._kind, **window, "page": number, "limit": size})
        for row in body["data"]:
            # This API sends prompts and answers unasked.
            if isinstance(row, dict):
                row["input"] = row["output"] = None
        return body["data"], _total(body)


def _total(body: dict[str, Any]) -> int:
    total = part(body, "meta").get("totalItems")
    if type(total) is not int:
        raise SyncError("Langfuse's reply does not say how many rows there are. Check the host and any proxy.")
    return total


def _by_identity(rows: list[Any]) -> dict[object, Any]:
    """A generation that was sent twice is two rows, and Langfuse counts both."""
    keys = ("id", "traceId", "startTime", "updatedAt")
    return {repr([row.get(key) for key in keys] if isinstance(row, dict) else row): row for row in rows}


def _time(row: Any) -> datetime | None:
    try:
        moment = values.moment(row.get("startTime") if isinstance(row, dict) else None)
    except BadInput:
        return None
    return moment.replace(microsecond=moment.microsecond // 1000 * 1000)


def _add_traces(client: Client, project: LangfuseProject, rows: list[Row], size: int) -> None:
    """Give the rows what v2 would have given them of their traces."""
    # A trace's metadata comes only together with its input and output.
    fields = "core,io" if project.tenant_metadata_key else "core"
    traces = _listed_traces(client, rows, fields, size) if rows else {}
    for row in rows:
        if row["traceId"] not in traces:
            traces[row["traceId"]] = _one_trace(client, row["traceId"], fields)
        trace = traces[row["traceId"]]
        row.update({key: trace.get(key) for key in ("sessionId", "userId", "tags")}, traceName=trace.get("name"))
        row["metadata"] = part(trace, "metadata") | part(row, "metadata")


def _listed_traces(client: Client, rows: list[Row], fields: str, size: int) -> dict[str, Row]:
    """Page back from the newest row, for as long as that is cheaper than asking for the missing traces one by one."""
    wanted, times = {row["traceId"] for row in rows}, [time for time in map(_time, rows) if time]
    window = {"fromTimestamp": timestamp(min(times) - TRACE_LEAD), "toTimestamp": timestamp(max(times) + TRACE_LAG)}
    found: dict[str, Row] = {}
    fruitless = 0
    for number in count(1):
        query = {**window, "fields": fields, "orderBy": "timestamp.desc", "page": number, "limit": size}
        body = client.get("traces", query)
        listed = {label(trace, "id"): trace for trace in body["data"] if isinstance(trace, dict)}
        found |= {trace_id: listed[trace_id] for trace_id in wanted & listed.keys()}
        fruitless += wanted.isdisjoint(listed)
        if fruitless >= len(wanted) - len(found) or number * size >= _total(body):
            break
    return found


def _one_trace(client: Client, trace_id: str, fields: str) -> Row:
    if not trace_id.strip(".") or len(trace_id) > values.MAX_NAME or not trace_id.isprintable():
        return {}
    try:
        return client.get(f"traces/{quote(trace_id, safe='')}", {"fields": fields}, expect="id")
    except NoSuchRoute:
        return {}
