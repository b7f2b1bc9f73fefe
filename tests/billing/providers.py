"""Stand-ins for the providers' cost APIs, on loopback.

OpenAI's follows the types in its SDK, and a test holds it to them. Anthropic's follows its API reference.
"""

import json
import threading
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

KEY = "sk-admin-0123456789abcdef"


class Provider(ThreadingHTTPServer):
    """`costs` has, for each day, (model or fee, dollars) pairs. `faults` are answered first, one a request."""

    daemon_threads = True

    def __init__(self, name):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.name, self.url = name, f"http://127.0.0.1:{self.server_port}"
        self.costs, self.faults, self.requests = {}, [], []
        self.page_size, self.empty_first_page = 1000, False
        self.released = threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.005], daemon=True).start()

    def close(self):
        self.released.set()
        self.shutdown()
        self.server_close()

    def answer(self, path, query, headers):
        api = _APIS[self.name]
        if path != api.path:
            return 404, {"error": {"message": "Not found"}}
        if api.key(headers) != KEY:
            return 401, {"error": {"message": f"Incorrect API key provided: {api.key(headers)[:9]}***cdef."}}
        limit = int(query.get("limit", ["7"])[0])
        if not 1 <= limit <= api.most_buckets:
            return 400, {"error": {"message": "limit is out of range"}}
        if self.empty_first_page and "page" not in query:
            return 200, api.envelope | {"data": [], "has_more": True, "next_page": "page_0"}
        first, today = api.first_day(query), datetime.now(UTC).date()
        days = [first + timedelta(days=n) for n in range((today - first).days + 1)]
        start = int(query.get("page", ["page_0"])[0].removeprefix("page_"))
        end = start + min(limit, self.page_size)
        data = [api.bucket(day, self.costs.get(day, []), query) for day in days[start:end]]
        more = end < len(days)
        return 200, api.envelope | {"data": data, "has_more": more, "next_page": f"page_{end}" if more else None}


class _OpenAI:
    path, most_buckets, envelope = "/v1/organization/costs", 180, {"object": "page"}

    def key(self, headers):
        return headers.get("Authorization", "").removeprefix("Bearer ")

    def first_day(self, query):
        return datetime.fromtimestamp(int(query["start_time"][0]), UTC).date()

    def bucket(self, day, costs, query):
        start = int(datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp())
        results = []
        for item, dollars in costs:
            result = {"object": "organization.costs.result", "amount": {"value": float(dollars), "currency": "usd"}}
            if query.get("group_by") == ["line_item"]:
                result |= {"line_item": item, "model": item.split("|")[-1].split(",")[0].strip()}
            results.append(result)
        return {"object": "bucket", "start_time": start, "end_time": start + 86400, "results": results}


class _Anthropic:
    path, most_buckets, envelope = "/v1/organizations/cost_report", 31, {}

    def key(self, headers):
        return headers.get("x-api-key", "") if headers.get("anthropic-version") else ""

    def first_day(self, query):
        return date.fromisoformat(query["starting_at"][0][:10])

    def bucket(self, day, costs, query):
        results = []
        for item, dollars in costs:
            result = {"amount": str(Decimal(dollars) * 100), "currency": "USD", "workspace_id": None}
            if query.get("group_by[]") != ["description"]:
                result |= {"description": None, "cost_type": None, "model": None}
            elif item.startswith("claude"):
                result |= {"description": "Usage - Input Tokens", "cost_type": "tokens", "model": item}
            else:
                result |= {"description": "Server tool usage", "cost_type": item, "model": None}
            results.append(result)
        end = day + timedelta(days=1)
        return {"starting_at": f"{day}T00:00:00Z", "ending_at": f"{end}T00:00:00Z", "results": results}


_APIS = {"openai": _OpenAI(), "anthropic": _Anthropic()}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        provider, url = self.server, urlsplit(self.path)
        provider.requests.append(self.path)
        fault = provider.faults.pop(0) if provider.faults else None
        if fault == "silence":
            provider.released.wait(5)
            return
        status, body, *headers = fault or provider.answer(url.path, parse_qs(url.query), self.headers)
        content = json.dumps(body).encode()
        self.send_response(status)
        for name, value in [("Content-Length", len(content)), *headers]:
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *arguments):
        pass
