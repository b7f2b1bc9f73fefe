"""A row of the v1 API has no session, user or tags. Its trace does."""

import time
from datetime import datetime, timedelta
from typing import Any
from urllib.parse import quote

from usage import values
from usage.errors import BadInput
from usage.metering.formats.fields import label, part
from usage.models import LangfuseProject
from usage.sources.langfuse.client import Client, NoSuchRoute, RateLimited, SyncError, timestamp

# How long before its generations a trace is looked for in the list, and how long after.
TRACE_LEAD, TRACE_LAG = timedelta(days=1), timedelta(minutes=1)
SECONDS_A_PAGE = 30.0
"""After this long, the rows that have their traces are stored, and the next step goes on with the others."""

Row = dict[str, Any]


def add_traces(client: Client, project: LangfuseProject, rows: list[Row], size: int) -> str:
    """Give the rows what v2 would have given them of their traces, in the order of the traces' ids.

    Returns "" if all have it. If time or the rate limit ran out first, returns the last trace that was added.
    """
    if not rows:
        return ""
    # A trace's metadata comes only together with its input and output.
    fields = "core,io" if project.tenant_metadata_key else "core"
    began, seconds = time.monotonic(), min(SECONDS_A_PAGE, client.seconds_left())
    traces = _listed_traces(client, rows, fields, size, began + seconds / 2)
    last_asked = ""
    for row in sorted(rows, key=lambda row: row["traceId"]):
        trace_id = row["traceId"]
        if trace_id not in traces and _can_be_asked_for(trace_id):
            if last_asked and time.monotonic() >= began + seconds:
                return last_asked
            try:
                traces[trace_id] = _one_trace(client, trace_id, fields)
            except RateLimited:
                if last_asked:
                    return last_asked
                raise
            last_asked = trace_id
        _add_trace(row, traces.get(trace_id, {}))
    return ""


def total_items(body: dict[str, Any]) -> int:
    total = part(body, "meta").get("totalItems")
    if type(total) is not int:
        raise SyncError("Langfuse's reply does not say how many rows there are. Check the host and any proxy.")
    return total


def start_time(row: Any) -> datetime | None:
    try:
        moment = values.moment(row.get("startTime") if isinstance(row, dict) else None)
    except BadInput:
        return None
    return moment.replace(microsecond=moment.microsecond // 1000 * 1000)


def _add_trace(row: Row, trace: Row) -> None:
    for key in ("sessionId", "userId", "tags"):
        row[key] = trace.get(key)
    row["traceName"] = trace.get("name")
    row["metadata"] = part(trace, "metadata") | part(row, "metadata")


def _listed_traces(client: Client, rows: list[Row], fields: str, size: int, deadline: float) -> dict[str, Row]:
    """Page back from the newest row, for as long as that is cheaper than asking for the missing traces one by one."""
    wanted = {row["traceId"] for row in rows}
    times = [moment for moment in map(start_time, rows) if moment]
    window = {"fromTimestamp": timestamp(min(times) - TRACE_LEAD), "toTimestamp": timestamp(max(times) + TRACE_LAG)}
    found: dict[str, Row] = {}
    number = fruitless = 0
    while True:
        number += 1
        query = {**window, "fields": fields, "orderBy": "timestamp.desc", "page": number, "limit": size}
        body = client.get("traces", query)
        listed = {label(trace, "id"): trace for trace in body["data"] if isinstance(trace, dict)}
        for trace_id in wanted & listed.keys():
            found[trace_id] = listed[trace_id]
        if wanted.isdisjoint(listed):
            fruitless += 1
        if fruitless >= len(wanted) - len(found) or number * size >= total_items(body) or time.monotonic() >= deadline:
            return found


def _can_be_asked_for(trace_id: str) -> bool:
    return bool(trace_id.strip(".")) and len(trace_id) <= values.MAX_NAME and trace_id.isprintable()


def _one_trace(client: Client, trace_id: str, fields: str) -> Row:
    try:
        return client.get(f"traces/{quote(trace_id, safe='')}", {"fields": fields}, expect="id")
    except NoSuchRoute:
        return {}
