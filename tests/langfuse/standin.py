"""A stand-in for a Langfuse server, on loopback. It speaks both read APIs, with their quirks, and injects faults."""

import base64
import json
import threading
from bisect import bisect_left
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from hashlib import md5
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import islice
from math import ceil
from random import Random
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

PUBLIC_KEY, SECRET_KEY = "pk-lf-stand-in", "sk-lf-very-secret"
PROMPT = "The patient reports chest pain"
HAIKU = "claude-haiku-4-5-20251001"

GROUPS = {
    "core": "id traceId projectId parentObservationId type startTime endTime",
    "basic": "name level statusMessage environment userId sessionId",
    "time": "createdAt updatedAt",
    "model": "model modelParameters modelId inputPrice outputPrice totalPrice",
    "usage": "usageDetails costDetails totalCost usagePricingTierName",
    "metrics": "latency timeToFirstToken",
    "trace_context": "traceName tags release",
    "io": "input output",
    "metadata": "metadata",
}
OF_THE_TRACE = ("sessionId", "userId", "traceName", "tags", "release")
_CONSTANT = {
    "projectId": "proj1",
    "parentObservationId": None,
    "type": "GENERATION",
    "endTime": None,
    "name": "triage",
    "level": "DEFAULT",
    "statusMessage": "",
    "environment": "production",
    "userId": "",
    "sessionId": "",
    "model": HAIKU,
    "modelParameters": {},
    "modelId": "m1",
    "inputPrice": "0.000001",
    "outputPrice": "0.000005",
    "totalPrice": None,
    "usageDetails": {"input": 1000, "output": 100, "total": 1100},
    "costDetails": {},
    "totalCost": 0,
    "usagePricingTierName": None,
    "latency": 1.5,
    "timeToFirstToken": None,
    "traceName": None,
    "tags": [],
    "release": "",
    "input": PROMPT,
    "output": PROMPT,
    "metadata": {},
}


class Request(NamedTuple):
    route: str
    query: dict

    @property
    def window(self):
        return tuple(datetime.fromisoformat(self.query[end]) for end in ("fromStartTime", "toStartTime"))


class Reply(NamedTuple):
    status: int
    body: object = {"message": "Something went wrong"}
    headers: dict = {}


def rate_limited(seconds):
    return Reply(429, {"message": "Rate limit exceeded", "code": "rate_limited"}, {"Retry-After": str(seconds)})


TIMED_OUT = Reply(422, {"message": "Narrow the request", "error": "Request timed out"})
TOO_LARGE = Reply(422, {"message": "The response is too large", "error": "PayloadTooLargeError"})
PROXY_PAGE = b"<html>Bad gateway</html>"
HANG_UP = Reply(0)


def ago(**delta):
    return datetime.now(UTC) - timedelta(**delta)


def stamp(moment):
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class StandIn:
    """`version` is the server's major one: 4 has only the v2 API, and 3 and 2 only v1.

    `fault` sees each request first, and may return a Reply to send in place of the true one.
    """

    def __init__(self, version=4):
        self.version = version
        self.rows, self.traces, self.requests = [], {}, []
        self.fault = lambda request: None
        self.longest_page = 1000
        self.not_moved = None
        """For a version 4 that also answers v1: the ids of the old rows that v2 does not have."""
        self.versions = 1
        """How many times v1 counts each row."""
        self._sorted = None
        self._random = Random(1)
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.stand_in = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.env = {"LANGFUSE_BASE_URL": self.url, "LANGFUSE_PUBLIC_KEY": PUBLIC_KEY, "LANGFUSE_SECRET_KEY": SECRET_KEY}

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.005,), daemon=True).start()
        return self

    def __exit__(self, *error):
        self._server.shutdown()
        self._server.server_close()

    def add(self, id, at=None, *, trace_at=None, **fields):
        """Returns the row, which a test may change later."""
        at = at or ago(minutes=30)
        times = dict.fromkeys(("startTime", "createdAt", "updatedAt"), stamp(at))
        row = {**_CONSTANT, "id": id, "traceId": f"trace-{id}", **times, **fields, "at": stamp(at)}
        self.rows.append(row)
        self.traces.setdefault(row["traceId"], (stamp(trace_at or at), row))
        self._sorted = None
        return row

    def remove(self, row):
        self.rows.remove(row)
        self._sorted = None

    def fail_next(self, *replies):
        """None among them lets a request through."""
        queue = list(replies)
        self.fault = lambda request: queue.pop(0) if queue else None

    def answer(self, request, authorization):
        self.requests.append(request)
        if reply := self.fault(request):
            return reply
        has_route = (request.route == "v2/observations") == (self.version == 4) or self.not_moved is not None
        if request.route != "projects" and not has_route:
            return Reply(404, PROXY_PAGE if self.version == 2 else {"message": "Not found"})
        if authorization != "Basic " + base64.b64encode(f"{PUBLIC_KEY}:{SECRET_KEY}".encode()).decode():
            return Reply(401, {"message": "Invalid credentials"})
        if int(request.query.get("limit", 50)) > (1000 if self.version == 4 else 100):
            return Reply(400, {"message": "Invalid request data"})
        if request.route.startswith("traces/"):
            known = self.traces.get(unquote(request.route.removeprefix("traces/")))
            return Reply(200, _trace(*known, request.query)) if known else Reply(404, {"message": "Trace not found"})
        routes = {
            "v2/observations": self._v2,
            "observations": self._v1,
            "traces": self._traces,
            "projects": lambda query: Reply(200, {"data": [{"id": "proj1", "name": "Clinic"}]}),
        }
        return routes[request.route](request.query)

    def _newest_first(self, query, before=None):
        self._sorted = rows = self._sorted or sorted(self.rows, key=_position)
        low = bisect_left(rows, [_bound(query, "fromStartTime", "2000")], key=_position)
        high = bisect_left(rows, before or [_bound(query, "toStartTime", "2100")], key=_position)
        types = json.loads(query["filter"])[0]["value"] if "filter" in query else [query.get("type")]
        return (rows[i] for i in range(high - 1, low - 1, -1) if types == [None] or rows[i]["type"] in types)

    def _v2(self, query):
        limit = min(int(query.get("limit", 50)), self.longest_page)
        before = json.loads(base64.b64decode(query["cursor"])) if "cursor" in query else None
        moved = (row for row in self._newest_first(query, before) if row["id"] not in (self.not_moved or ()))
        rows = list(islice(moved, limit + 1))
        groups = ["core", *query.get("fields", "basic").split(",")]
        fields = [field for group in groups for field in GROUPS.get(group, "").split()]
        data = [{field: row[field] for field in fields} for row in rows[:limit]]
        meta = {"cursor": cursor_after(rows[limit - 1])} if len(rows) > limit else {}
        return Reply(200, {"data": data, "meta": meta})

    def _v1(self, query):
        if self.version == 2 and query.get("type") == "EMBEDDING":
            return Reply(400, {"message": "Invalid request data"})
        return self._offset_page([(row["at"], row) for row in self._newest_first(query)], query, self._v1_row)

    def _v1_row(self, at, row, query):
        usage = row["usageDetails"] if isinstance(row["usageDetails"], dict) else {}
        old = {
            "usage": {"unit": "TOKENS", **{key: usage.get(key, 0) for key in ("input", "output", "total")}},
            "calculatedTotalCost": row["costDetails"].get("total", 0),
            "metadata": {},
        }
        absent = (
            "at",
            *OF_THE_TRACE,
            *("usageDetails", "costDetails", "environment", "projectId") * (self.version == 2),
        )
        return {key: value for key, value in row.items() if key not in absent} | old

    def _traces(self, query):
        start, end = _bound(query, "fromTimestamp", "2000"), _bound(query, "toTimestamp", "2100")
        return self._offset_page([trace for trace in self.traces.values() if start <= trace[0] < end], query, _trace)

    def _offset_page(self, timed_rows, query, shape):
        """Rows of one time come in another order at every request."""
        limit, page = int(query.get("limit", 50)), int(query.get("page", 1))
        timed_rows.sort(key=lambda timed: (timed[0], self._random.random()), reverse=True)
        data = [shape(*timed, query) for timed in timed_rows[(page - 1) * limit : page * limit]]
        total = len(timed_rows) * self.versions
        meta = {"page": page, "limit": limit, "totalItems": total, "totalPages": ceil(total / limit)}
        return Reply(200, {"data": data, "meta": meta})


def _position(row):
    return [row["at"], md5(str(row["traceId"]).encode()).hexdigest(), str(row["id"])]


def cursor_after(row):
    return base64.b64encode(json.dumps(_position(row)).encode()).decode()


def _bound(query, name, otherwise):
    return stamp(datetime.fromisoformat(query[name]).astimezone(UTC)) if name in query else otherwise


def _trace(at, row, query):
    core = {"id": row["traceId"], "timestamp": at, "name": row["traceName"], "tags": row["tags"]}
    core |= {key: row[key] or None for key in ("sessionId", "userId")}
    with_io = "io" in query.get("fields", "io").split(",")
    return core | ({"input": PROMPT, "output": PROMPT, "metadata": row["metadata"]} if with_io else {})


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        request = Request(url.path.removeprefix("/api/public/"), dict(parse_qsl(url.query)))
        status, body, headers = self.server.stand_in.answer(request, self.headers["Authorization"])
        if not status:
            return
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        kind = "text/html" if isinstance(body, bytes) else "application/json"
        # A client that timed out or was killed has gone.
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in {"Content-Type": kind, "Content-Length": len(content), **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *arguments):
        pass
