"""Related spans take work in proportion to their number, and hold up no other tenant's."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest
from django.db import connection

from tests.helpers import add_price, assert_ledger_agrees
from tests.otlp.building import Span, chat, stored
from tests.otlp.test_counting_once import CASES, FIRST, deliver, ledger_after
from usage.ledger import signals
from usage.models import RecentSpan
from usage.sources.otlp import same_call, span_tree

MANY = span_tree.MANY_RELATIVES + 10


def with_one_id(count, first=1, more=None):
    return [chat(1, more=more, response=FIRST, trace=n, start=n, end=n + 1) for n in range(first, first + count)]


def calls_below(parent, first, count):
    return [chat(n, 10, 1, parent=parent, start=n, end=n + 1) for n in range(first, first + count)]


def spans_read(*spans):
    rows = []

    def count(execute, sql, parameters, many, context):
        execute(sql, parameters, many, context)
        if "SELECT content" in sql:
            rows.append(context["cursor"].rowcount)

    with connection.execute_wrapper(count):
        deliver(*spans)
    return sum(rows)


def test_spans_with_one_response_id_are_each_compared_once_and_stored_at_their_usual_size(db, monkeypatch):
    compared = []
    monkeypatch.setattr(same_call, "_id_was_reused", lambda *pair: compared.append(pair))
    deliver(*with_one_id(500))
    assert stored("input_tokens") == [1000]
    assert len(compared) <= 2 * 500
    assert sum(map(len, RecentSpan.objects.values_list("content", flat=True))) < 1000 * 500


def test_a_late_parent_of_one_of_many_spans_relabels_their_one_call(db):
    deliver(*with_one_id(30), chat(1, response=FIRST, trace=31, parent=2, start=31, end=32))
    deliver(Span(2, {"user.id": "u-1"}, trace=31))
    assert stored("user_id", "latency_ms") == [("u-1", 1000)]
    assert_ledger_agrees()


def test_two_tenants_spans_are_never_one_call_however_many_share_their_id(db):
    acme, globex = with_one_id(1, 301, {"tenant.id": "acme"}), with_one_id(1, 302, {"tenant.id": "globex"})
    deliver(*with_one_id(300), *acme, *globex)
    assert stored("tenant__slug") == ["acme", "globex"]


def test_a_batch_below_a_call_reads_none_of_the_earlier_batches(db):
    deliver(chat(1, end=999))
    read = [spans_read(*calls_below(1, first, MANY)) for first in range(2, 5 * MANY, MANY)]
    assert read[2] == read[3] == read[4] < 5
    assert len(stored("id")) == 1 + 5 * MANY


@pytest.mark.parametrize(
    "requests",
    [
        [calls_below(1, 500, 3)],
        [calls_below(499, 500, 3), [Span(499, parent=1)]],
        [[chat(499, 30, 3, parent=1, scope="app"), *calls_below(499, 500, 3)]],
        [[chat(499, 30, 3, parent=1, scope="app")], calls_below(499, 500, 2), [chat(502, 10, 1, parent=499)]],
        [[chat(500, 5, 5, parent=1)], calls_below(1, 500, 1), calls_below(1, 501, 2)],
        [[chat(499, 5, 5, parent=1)], [chat(499, 5, 5, parent=498)], calls_below(1, 500, 3)],
    ],
    ids=["directly", "by a late link", "in a wrapper", "in a stored wrapper", "corrected", "after one has left"],
)
def test_a_call_is_withdrawn_when_a_late_batch_makes_it_the_sum_of_those_below(db, requests):
    count = 2 * MANY + 3
    deliver(chat(1, 10 * count, count, end=999))
    for spans in (calls_below(1, 10, MANY), calls_below(1, 10 + MANY, MANY), *requests):
        deliver(*spans)
    assert [output for output in stored("output_tokens") if output != 5] == [1] * count
    assert_ledger_agrees()


def test_a_call_stays_when_only_its_latest_batch_adds_up_to_it(db):
    deliver(chat(1, 30, 3, end=999))
    for first, count in ((10, MANY), (10 + MANY, MANY), (500, 3)):
        deliver(*calls_below(1, first, count))
    assert stored("output_tokens") == [3] + [1] * (2 * MANY + 3)


@pytest.mark.parametrize("spans", [spans for spans, _ in CASES.values() if len(spans) > 2])
def test_totals_give_the_calls_that_the_spans_themselves_give(db, monkeypatch, spans):
    together = ledger_after(spans)
    monkeypatch.setattr(span_tree, "MANY_RELATIVES", 0)
    assert ledger_after(*([span] for span in spans)) == together


@pytest.fixture
def threads(transactional_db):
    add_price(input="10", output="100")
    deliver(chat(1, trace=99, start=-9, end=-8, more={"tenant.id": "earlier"}))
    with ThreadPoolExecutor(4) as pool:
        yield pool


def apart(*spans):
    with closing(connection):
        return deliver(*spans)


@contextmanager
def halted_while_writing(threads, *spans):
    """A request that has looked up its relatives and written its calls, and goes no further during the block."""
    halted, go_on = threading.Event(), threading.Event()

    def halt(**signal):
        if not halted.is_set():
            halted.set()
            go_on.wait(60)

    signals.recorded.connect(halt)
    try:
        request = threads.submit(apart, *spans)
        assert halted.wait(60)
        yield request
    finally:
        go_on.set()
        signals.recorded.disconnect(halt)
    request.result(60)


def test_a_long_request_lets_another_tenants_spans_through(threads):
    with halted_while_writing(threads, chat(1, more={"tenant.id": "acme"})):
        threads.submit(apart, chat(1, trace=2, more={"tenant.id": "globex"})).result(30)
        assert stored("tenant__slug") == ["earlier", "globex"]
    assert stored("tenant__slug") == ["earlier", "acme", "globex"]


def test_a_twin_that_is_stored_for_another_tenant_meanwhile_is_still_one_call(threads):
    with halted_while_writing(threads, chat(1, response=FIRST, scope="a")) as request:
        twin = chat(1, response=FIRST, scope="b", trace=2, more={"tenant.id": "acme"})
        threads.submit(apart, twin).result(30)
    assert stored("tenant__slug", "metadata")[1:] == [("acme", {"instrumentedBy": ["a", "b"]})]
    assert (request.result().reply.accepted, request.result().reply.updated) == (0, 1)
    assert_ledger_agrees()


def test_relatives_that_come_at_once_from_several_tenants_give_the_calls_of_one_request(threads):
    spans = []
    for trace in range(1, 41):
        tenant = {"tenant.id": f"tenant-{trace % 3}"}
        call = {"trace": trace, "parent": 1, "start": trace, "end": trace + 1, "response": f"{FIRST}{trace}"}
        spans += [chat(2, scope="a", **call), Span(1, tenant, trace=trace), chat(3, more=tenant, scope="b", **call)]
    together = ledger_after(spans)
    list(threads.map(apart, spans))
    assert stored("input_tokens", "output_tokens", "external_id", "content_hash") == together
    assert stored("tenant__slug")[1:] == [f"tenant-{trace % 3}" for trace in range(1, 41)]
    assert_ledger_agrees()


def test_a_parent_that_is_stored_meanwhile_still_labels_the_call(threads):
    with halted_while_writing(threads, chat(2, parent=1)):
        threads.submit(apart, Span(1, {"tenant.id": "acme"})).result(30)
    assert stored("tenant__slug") == ["earlier", "acme"]
    assert_ledger_agrees()
