from datetime import timedelta
from itertools import permutations

import pytest
from django.db import transaction
from django.utils import timezone

from tests.helpers import assert_ledger_agrees, call, store
from tests.otlp.building import Span, chat, send, stored, traces
from usage.models import RecentSpan
from usage.sources.otlp.documents import spans_in
from usage.sources.otlp.reading import Delivery, SpanOrigin
from usage.sources.otlp.receiving import receive
from usage.sources.otlp.recent import forget_old_spans

pytestmark = pytest.mark.django_db

FIRST, SECOND = "msg_01FirstFirstFirst", "msg_01SecondSecondSecond"
EXACT = "com.anthropic.sdk.python"
OPENLLMETRY = "opentelemetry.instrumentation.anthropic"
CACHE_READ = "gen_ai.usage.cache_read.input_tokens"
UNMARKED = {"gen_ai.operation.name": None}

# The spans, and the (input, output) of their calls in order of time.
CASES = {
    "one response id, and the SDK's own counts win": (
        [chat(1, 1000, 101, response=FIRST, scope="a"), chat(2, response=FIRST, scope=EXACT, trace=2)],
        [(1000, 100)],
    ),
    "equal counts at the same time, in different traces": (
        [chat(1, scope="a", end=2), chat(2, scope="b", trace=2, start=0.5, response=FIRST)],
        [(1000, 100)],
    ),
    "one instrumentor, equal counts, the same time": ([chat(1), chat(2)], [(1000, 100)] * 2),
    "one instrumentor, and a short id used twice": (
        [chat(1, response="chatcmpl-7"), chat(2, response="chatcmpl-7")],
        [(1000, 100)] * 2,
    ),
    "two instrumentors, equal counts, different times": (
        [chat(1, scope="a"), chat(2, scope="b", start=1, end=2)],
        [(1000, 100)] * 2,
    ),
    "two instrumentors, equal counts, different response ids": (
        [chat(1, scope="a", response=FIRST), chat(2, scope="b", response=SECOND)],
        [(1000, 100)] * 2,
    ),
    "two instrumentors, equal counts, different services": (
        [chat(1, scope="a"), chat(2, scope="b", resource={"service.name": "other"})],
        [(1000, 100)] * 2,
    ),
    "two instrumentors on two equal calls at once": (
        [
            *(chat(1, scope="a", end=4), chat(2, scope="b", start=0.1, end=3.9)),
            *(chat(3, scope="a", start=1, end=5), chat(4, scope="b", start=1.1, end=4.9)),
        ],
        [(1000, 100)] * 2,
    ),
    "an app and its proxy, one above the other": (
        [chat(1, scope="a", end=3), Span(2, parent=1), chat(3, parent=2, start=1, resource={"service.name": "proxy"})],
        [(1000, 100)],
    ),
    "a span of no stated kind that sums its children": (
        [chat(1, 30, 3, UNMARKED, end=9), chat(2, 10, 1, parent=1), chat(3, 20, 2, parent=1, start=2, end=3)],
        [(10, 1), (20, 2)],
    ),
    "a span written by hand that sums the calls below it": (
        [
            *(chat(1, 30, 3, scope="app", end=9), Span(4, parent=1)),
            *(chat(2, 10, 1, parent=1), chat(3, 20, 2, parent=4, start=2, end=3)),
        ],
        [(10, 1), (20, 2)],
    ),
    "two spans, one above the other, that both sum the calls below": (
        [
            *(chat(1, 30, 3, scope="app", end=9), chat(4, 30, 3, scope="b", parent=1, end=8)),
            *(chat(2, 10, 1, parent=4), chat(3, 20, 2, parent=4, start=2, end=3)),
        ],
        [(10, 1), (20, 2)],
    ),
    "a call whose tools made calls of their own": (
        [
            chat(1, 31, 3, scope="app", end=9),
            chat(2, 10, 1, parent=1, start=0.5),
            chat(3, 20, 2, parent=1, start=2, end=3),
        ],
        [(31, 3), (10, 1), (20, 2)],
    ),
    "a span written by hand, whose input leaves out the cache": (
        [chat(1, 600, scope="app", end=2), chat(2, 1000, more={CACHE_READ: 400}, parent=1, scope="b")],
        [(1000, 100)],
    ),
    "OpenLLMetry's output of an Anthropic stream runs high": (
        [chat(1, scope="a", end=2), chat(2, 1000, 101, scope=OPENLLMETRY, trace=2, start=0.5, response=FIRST)],
        [(1000, 100)],
    ),
    "two instrumentors, equal inputs, different outputs": (
        [chat(1, 1000, 101, scope="a", end=2), chat(2, scope=OPENLLMETRY, start=0.5)],
        [(1000, 101), (1000, 100)],
    ),
    "a failure seen twice, and the retry that succeeded": (
        [
            *(chat(1, None, None, scope="a", failed=True), chat(2, None, None, scope="b", failed=True, trace=2)),
            chat(3, scope="a", start=2, end=3),
        ],
        [(None, None), (1000, 100)],
    ),
}


def deliver(*spans, tenant="", job_id=None):
    delivery = Delivery(SpanOrigin(tenant))
    delivery.read(spans_in(traces(*spans)))
    return receive(delivery, job_id)


def ledger_after(*requests):
    with transaction.atomic():
        for spans in requests:
            deliver(*spans)
        calls = stored("input_tokens", "output_tokens", "external_id", "content_hash")
        transaction.set_rollback(True)
    return calls


@pytest.mark.parametrize(("spans", "calls"), CASES.values(), ids=CASES)
def test_the_calls_are_the_same_in_any_order_and_after_a_retry(spans, calls):
    together = ledger_after(spans)
    assert [row[:2] for row in together] == calls
    # Of the 24 orders of four spans, every fourth is enough to put each first.
    for order in list(permutations(spans))[:: 4 if len(spans) > 3 else 1]:
        assert ledger_after(*([span] for span in order), order[:1]) == together


def test_a_span_that_sums_all_below_it_is_no_call_once_a_stored_span_between_turns_out_to_be_none():
    outer, inner = chat(1, 70, 7, scope="app", end=9), chat(3, 30, 3, scope="app", parent=1, start=2, end=8)
    calls = [chat(2, 40, 4, parent=1), chat(4, 10, 1, parent=3, start=3), chat(5, 20, 2, parent=3, start=4)]
    for span in (outer, inner, *calls):
        deliver(span)
    assert stored("input_tokens") == [40, 10, 20]
    assert_ledger_agrees()


def test_a_joined_call_has_the_largest_cache_counts_and_the_totals_follow(api):
    send(api, chat(2, more={CACHE_READ: 400}, scope="b", start=0.5))
    send(api, chat(1, scope="a", end=2))
    assert stored("cache_read_tokens", "latency_ms", "metadata") == [(400, 2000, {"instrumentedBy": ["a", "b"]})]
    assert_ledger_agrees()


def test_a_call_that_the_client_reported_too_stays_one_while_its_spans_are_joined(api):
    send(api, chat(2, response=FIRST, scope="b", start=0.5))
    store(call("ours", tenant="default", responseId=FIRST, phase="draft"))
    send(api, chat(1, more={"user.id": "u-1"}, scope="a", end=2))
    assert stored("external_id", "phase", "user_id") == [("ours", "draft", "u-1")]
    assert_ledger_agrees()


def test_a_copy_without_usage_does_not_replace_a_span(api):
    send(api, chat(1, response=FIRST))
    send(api, chat(1, None, None, response=FIRST))
    assert stored("input_tokens") == [1000]


def test_old_spans_are_forgotten_and_their_calls_still_count_once(api):
    twins = [chat(1, scope="a", end=2), chat(2, scope="b", start=0.5)]
    send(api, *twins)
    RecentSpan.objects.update(stored_at=timezone.now() - timedelta(hours=25))
    send(api, chat(3, 5, 5, start=9, end=10))
    assert (forget_old_spans(), RecentSpan.objects.count()) == (2, 1)
    for span in reversed(twins):
        send(api, span)
    assert stored("input_tokens") == [1000, 5]


def test_a_receipt_counts_calls_and_not_spans():
    spans = [Span(9), chat(1, scope="a"), chat(2, scope="b"), chat(3, 5, 5), chat(4, -1)]
    receipt = deliver(*spans, tenant="acme", job_id=7)
    assert (receipt.reply.accepted, receipt.reply.duplicates, receipt.skipped) == (2, 1, 1)
    assert [rejection.index for rejection in receipt.reply.rejected] == [4]
    assert stored("tenant__slug", "job_id") == [("acme", 7)] * 2


def test_an_import_does_not_take_over_a_call_that_it_only_saw_again():
    deliver(chat(2, scope="b", start=0.5))
    reply = deliver(chat(1, scope="a", end=2), job_id=7).reply
    assert (reply.accepted, reply.updated, stored("job_id")) == (0, 1, [None])
