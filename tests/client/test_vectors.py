"""The Python client and the server, against the vectors that the JavaScript client is held to as well."""

import json

import pytest

from costtracker_client.responses import response_id, usage_part
from tests.client.vectors import REQUESTS, RESPONSES, conditions_in, python_call_for
from usage import exactjson
from usage.metering import formats
from usage.metering.fragment import fragment_of

each_response = pytest.mark.parametrize("vector", RESPONSES, ids=lambda vector: vector["name"])


@each_response
def test_the_client_keeps_these_fields_and_no_text(vector):
    assert (usage_part(vector["response"]), response_id(vector["response"])) == (vector["kept"], vector["responseId"])
    assert "private" not in json.dumps(vector["kept"])


@each_response
def test_the_server_reads_the_same_from_the_kept_fields_as_from_the_whole(vector):
    kept, whole = (
        formats.read(fragment_of(exactjson.loads(json.dumps(vector[part])))) for part in ("kept", "response")
    )
    assert {name: getattr(kept.counts, name) for name in vector["counts"]} == vector["counts"]
    assert (kept.counts, kept.model, kept.service_tier, kept.region, kept.charged_usd, len(kept.unread)) == (
        whole.counts,
        whole.model,
        whole.service_tier,
        whole.region,
        whole.charged_usd,
        len(whole.unread),
    )


@pytest.mark.parametrize("vector", REQUESTS, ids=lambda vector: vector["url"])
def test_a_request_gives_these_fields(vector):
    assert conditions_in(python_call_for(vector)) == vector["call"]
