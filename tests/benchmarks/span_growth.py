"""Spans that are all related, against spans that are not, and against a tenth as many."""

from itertools import count

from tests.benchmarks.harness import Figure, batches, timed
from tests.otlp.building import chat, traces
from usage.models import Call
from usage.sources.otlp.documents import spans_in
from usage.sources.otlp.reading import Delivery, SpanOrigin
from usage.sources.otlp.receiving import receive

BATCH = 100
ROUNDS = 3
MODEL = {"gen_ai.provider.name": "openai", "gen_ai.request.model": "gpt-4o"}

_numbers = count(1)


def run(scale):
    """The two sides of a figure take turns, and each is given its best round."""
    size = max(int(2000 * scale), 100)
    for counts, step, calls in (("equal", 0, 1), ("different", 1, size)):
        rounds = [
            (_seconds([_responses(size, step, 1)], calls), _seconds([_responses(size, step, size)], size))
            for _ in range(ROUNDS)
        ]
        shared, distinct = map(min, zip(*rounds, strict=True))
        name = f"{size:,} spans with one response id and {counts} counts"
        yield Figure(name, shared, "s", distinct, "with distinct ids", at_most=3)
    size = max(int(500 * scale), 2 * BATCH)
    rounds = [(_seconds(_trace(10 * size), 10 * size + 1), _seconds(_trace(size), size + 1)) for _ in range(ROUNDS)]
    large, small = map(min, zip(*rounds, strict=True))
    name = f"{10 * size:,} spans below a call, in batches of {BATCH}"
    yield Figure(name, large, "s", small, "a tenth as many", at_most=12)


def _responses(size, step, ids):
    series = next(_numbers)
    spans = []
    for number in range(size):
        response = f"chatcmpl-{series:012}{number % ids:012}"
        place = {"trace": next(_numbers), "start": number, "end": number + 1}
        spans.append(chat(1, 1000 + step * number, more=MODEL, response=response, **place))
    return spans


def _trace(size):
    """The requests of a trace whose root comes first, and is a call of its own."""
    trace = next(_numbers)
    root = chat(1, 900, 50, MODEL, trace=trace, end=size + 3)
    below = [chat(n, 1000 + n, more=MODEL, trace=trace, parent=1, start=n, end=n + 1) for n in range(2, size + 2)]
    return [[root], *batches(below, BATCH)]


def _seconds(requests, calls):
    documents = [traces(*spans) for spans in requests]
    before = Call.objects.count()
    seconds = sum(timed(lambda document=document: _deliver(document)) for document in documents)
    assert Call.objects.count() - before == calls
    return seconds


def _deliver(document):
    delivery = Delivery(SpanOrigin())
    delivery.read(spans_in(document))
    receive(delivery)
