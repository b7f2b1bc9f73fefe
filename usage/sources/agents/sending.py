"""Reading the logs here and posting their calls. Nothing in this module uses a database."""

import gzip
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from urllib.parse import urlsplit

import msgspec
import requests

from usage import exactjson
from usage.errors import BadInput, JobError, shown
from usage.jobs import http
from usage.ledger.entry import Entry
from usage.sources.agents.records import record_of
from usage.sources.files.formats.session_logs import LogReply
from usage.sources.files.importer import OF_PRUNED_DAYS, Importer, ImportReply, OnBatch
from usage.sources.files.inputs import Inputs

ROUTE = "/api/ingest/agent-logs"
KEY_VARIABLE = "COSTTRACKER_API_KEY"
_CALLS_AT_ONCE = 1000
_DELAYS = (1.0, 2.0, 4.0)
_LONGEST_WAIT = 30
_TIMEOUTS = (10, 120)
_PASSING = (408, 429, 502, 503, 504)


class Server:
    def __init__(self, url: str, key: str) -> None:
        self._url = _checked_url(url) + ROUTE
        if not (key and key.isascii() and key.isprintable()):
            raise BadInput(f"needs an API key in {KEY_VARIABLE}", "--server")
        self._session = requests.Session()
        # With no auth of its own, requests would put a login from ~/.netrc in place of the key.
        self._session.auth = lambda request: request
        self._session.headers.update(
            {"Authorization": f"Bearer {key}", "Content-Type": "application/json", "Content-Encoding": "gzip"}
        )

    def close(self) -> None:
        self._session.close()

    def store(self, calls: Sequence[Entry], tenant: str) -> LogReply:
        """With no calls it still asks, so that a wrong key or address shows at once."""
        reply = LogReply()
        for start in range(0, len(calls) or 1, _CALLS_AT_ONCE):
            reply.add(self._store_part(calls[start : start + _CALLS_AT_ONCE], tenant), start)
        return reply

    def _store_part(self, calls: Sequence[Entry], tenant: str) -> LogReply:
        body = gzip.compress(exactjson.encode([record_of(call, tenant) for call in calls]), 1)
        try:
            return http.with_retries(lambda: self._post(body), _DELAYS, _wait)
        except JobError as error:
            raise BadInput(f"{error} Run this again later: no call is counted twice.") from None

    def _post(self, body: bytes) -> LogReply:
        response = http.send(self._session, "POST", self._url, "The server", data=body, timeout=_TIMEOUTS)
        status = response.status_code
        if status in _PASSING:
            raise http.PassingFault(f"The server answered {status}.", status, http.retry_after(response))
        try:
            answer = msgspec.json.decode(response.content, type=dict)
            if "accepted" in answer:
                return msgspec.convert(answer, LogReply)
        except msgspec.MsgspecError:
            answer = {}
        if status in (400, 401, 403, 413) and "detail" in answer:
            raise BadInput(f"The server refused the calls: {answer['detail']}")
        raise BadInput(f"The server answered {status}, and not as costtracker 0.3 or later does. Check --server.")


def _checked_url(url: str) -> str:
    try:
        parts = urlsplit(url.strip())
    except ValueError:
        parts = urlsplit("")
    if parts.username:
        raise BadInput(f"must hold no login; the key goes in {KEY_VARIABLE}", "--server")
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.query:
        raise BadInput(f"must be an address such as https://costs.example.com, not {shown(url)}", "--server")
    return parts.geturl().rstrip("/").removesuffix(ROUTE)


def _wait(seconds: float) -> bool:
    if seconds > _LONGEST_WAIT:
        return False
    time.sleep(seconds)
    return True


def send_logs(inputs: Inputs, server: Server, on_batch: OnBatch) -> ImportReply:
    importer = Importer(inputs)
    with closing(importer.batches()) as batches:
        for batch in batches:
            stored = server.store(batch.calls, inputs.options.tenant)
            for rejection in stored.rejected:
                rejection.index = batch.indexes[rejection.index]
                rejection.error = f"The call {rejection.id}: {rejection.error}"
            stored.rejected = batch.rejected + stored.rejected
            batch.skipped += Counter({OF_PRUNED_DAYS: stored.pruned})
            batch.export.doubts.update(stored.doubts())
            importer.count(batch, stored)
            on_batch(stored.rejected, importer.share_done)
    return importer.finish()
