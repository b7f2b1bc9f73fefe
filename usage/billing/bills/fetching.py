"""Reading a billing account's costs over HTTP: paging, retries, and what each fault means."""

import time
from collections.abc import Iterator
from datetime import date
from typing import Any

import requests

from usage import exactjson
from usage.billing.bills.cost_apis import COST_APIS, CostApi, Json, NoAmount
from usage.billing.bills.exports import FIXED, USAGE, Export, Line
from usage.days import utc_today
from usage.encryption import UNREADABLE, UnreadableSecret
from usage.errors import BadInput, JobError, shown
from usage.jobs import http
from usage.models import BillingAccount

TIMEOUT = (5.0, 30.0)
BACKOFF = (1.0, 2.0, 4.0)
LONGEST_WAIT = 60
# A background task may take 300 s, and the request that is under way at this point needs its time-out.
MOST_SECONDS = 240
MOST_PAGES = 1000


class BillSyncError(JobError):
    pass


class NothingYet(BillSyncError):
    pass


def fetch_costs(account: BillingAccount, since: date, *, retry: bool = True) -> Export:
    """Every day that the provider lists from `since` on. It is all or nothing, as part of a bill would mislead."""
    if isinstance(account.admin_key, UnreadableSecret):
        raise BillSyncError(f"The admin key {UNREADABLE}")
    api, export = COST_APIS[account.provider], Export(account.provider, accounts={""})
    read: list[Json] = []
    with requests.Session() as session:
        try:
            for bucket in _Reader(account, session, retry).buckets(since):
                day = api.day(bucket)
                # Pages overlap if the report's window moves while it is read.
                if day in export.days and bucket in read:
                    continue
                read.append(bucket)
                export.days.add(day)
                for result in _objects(bucket, "results"):
                    _add(export, api, day, result)
        except BadInput as error:
            raise BillSyncError(f"The reply is not a cost report that this release can read ({error}).") from None
    return export


def _add(export: Export, api: CostApi, day: date, result: Json) -> None:
    try:
        item, amount = api.charge(result)
    except NoAmount as line:
        export.skipped.append(f"{shown(line.reason)} on {day}")
        return
    export.add(Line(day, "", item, amount, FIXED if api.is_fixed(result) else USAGE, rounded=False))


class _Reader:
    def __init__(self, account: BillingAccount, session: requests.Session, retry: bool) -> None:
        self._api, self._key = COST_APIS[account.provider], account.admin_key
        self._url = self._api.url(account.base_url)
        self._session, self._backoff = session, BACKOFF if retry else ()
        self._deadline = time.monotonic() + MOST_SECONDS

    def buckets(self, since: date) -> Iterator[Json]:
        query, cursors = self._api.query(since), set()
        self._is_too_early = self._api.refuses_today and since >= utc_today()
        while True:
            page = self._get(query)
            yield from _objects(page, "data")
            if not page.get("has_more"):
                return
            cursor = page.get("next_page")
            if not isinstance(cursor, str) or not cursor or cursor in cursors:
                raise BadInput("does not lead to the rest of the report", "next_page")
            cursors.add(cursor)
            if len(cursors) > MOST_PAGES or time.monotonic() > self._deadline:
                raise BillSyncError(f"The report had not ended after {len(cursors):,} pages. Sync fewer days.")
            query["page"] = cursor

    def _get(self, query: Json) -> Json:
        try:
            return http.with_retries(lambda: self._get_once(query), self._backoff, self._wait)
        except http.PassingFault as fault:
            raise BillSyncError(str(fault)) from None

    def _wait(self, seconds: float) -> bool:
        if seconds > LONGEST_WAIT or time.monotonic() + seconds > self._deadline:
            return False
        time.sleep(seconds)
        return True

    def _get_once(self, query: Json) -> Json:
        response = http.get(self._session, self._url, self._url, params=query, auth=self._authenticate, timeout=TIMEOUT)
        body = _json_object(response.content)
        if response.status_code != 200:
            raise self._fault(response, body)
        if "data" not in body:
            raise http.PassingFault(f"The reply from {self._url} is not a cost report. Check the URL and any proxy.")
        return body

    def _authenticate(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        """As `auth`, since requests would put a login from ~/.netrc in the place of a plain header."""
        request.headers.update(self._api.headers(self._key))
        return request

    def _fault(self, response: requests.Response, body: Json) -> JobError:
        status, wait = response.status_code, http.retry_after(response)
        answer = f"{self._url} answered {status}{self._providers_words(body)}."
        if status in (401, 403):
            return BillSyncError(f"{answer} It needs a live admin key, not an API key. {self._api.where_keys_are}")
        if status == 400 and self._is_too_early:
            return NothingYet("Nothing to fetch yet: the provider reports a day once it is over, in UTC.")
        if status == 429:
            return http.PassingFault(f"{answer} The provider limits the rate of requests.", status, wait)
        if status >= 500 or status == 408:
            return http.PassingFault(answer, status, wait)
        return BillSyncError(f"{answer} Check the provider and the base URL.")

    def _providers_words(self, body: Json) -> str:
        error = body.get("error")
        message = error.get("message") if isinstance(error, dict) else error
        if not isinstance(message, str):
            return ""
        # OpenAI quotes a wrong key with only its middle hidden.
        words = ["…" if "sk-" in word else word for word in message.replace(self._key, "…").split()]
        return f" ({''.join(filter(str.isprintable, ' '.join(words)[:200]))})"


def _objects(parent: Json, field: str) -> list[Json]:
    items = parent.get(field)
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise BadInput("must be a list of objects", field)
    return items


def _json_object(content: bytes) -> dict[str, Any]:
    try:
        body = exactjson.loads(content)
    except BadInput:
        return {}
    return body if isinstance(body, dict) else {}
