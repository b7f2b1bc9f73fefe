"""Rows with no id that release 0.1 imported."""

import io
import json

import pytest

from tests.helpers import WHEN, add_price, call, store
from usage.files import open_file
from usage.models import Call
from usage.sources.importing import import_calls

pytestmark = pytest.mark.django_db


def imported(*records):
    with open_file(io.BytesIO("\n".join(map(json.dumps, records)).encode())) as file:
        replies = list(import_calls(file, "default"))
    return [sum(getattr(reply, name) for reply in replies) for name in ("accepted", "updated", "duplicates")]


def converse(tokens_in):
    return call(None, response={"usage": {"inputTokens": tokens_in, "outputTokens": 5, "totalTokens": tokens_in + 5}})


def test_a_row_whose_response_is_now_read_differently_updates_its_call():
    add_price(input="1", output="10")
    for number, tokens_in in enumerate((100, 100, 200)):
        store(converse(tokens_in) | {"id": f"row-1793613600-{number:016x}-1"})
    Call.objects.update(content_hash=0, usage_hash=0)

    assert imported(converse(200), converse(100), converse(300), converse(100), converse(100)) == [2, 3, 0]
    assert imported(converse(200), converse(100), converse(300), converse(100), converse(100)) == [0, 0, 5]


def test_a_row_whose_total_now_counts_updates_its_call():
    row = {"calledAt": WHEN, "model": "m", "inputTokens": 1000, "totalTokens": 3000}
    store({"id": "row-1793613600-4ffe91081da3da9a-1", "calledAt": WHEN, "model": "m", "inputTokens": 1000})

    assert imported(row) == [0, 1, 0]
    assert Call.objects.get().output_tokens == 2000
