import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import requests

from tests.client.standins import Provider
from tests.helpers import exact
from tests.otlp.building import JSON, chat, traces


def calls_of(live, tenant):
    headers = {"Authorization": f"Bearer {live.key}"}
    return exact(requests.get(f"{live.url}/api/calls", {"tenant": tenant}, headers=headers).text)["results"]


def test_two_real_instrumentors_on_each_sdk_call_give_one_row_each(live):
    with Provider() as provider:
        variables = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": live.url,
            "OTEL_EXPORTER_OTLP_HEADERS": f"Authorization=Bearer%20{live.key}",
            "OTEL_EXPORTER_OTLP_COMPRESSION": "gzip",
            "OTEL_EXPORTER_OTLP_TIMEOUT": "90",
            "ANTHROPIC_BASE_URL": provider.url,
            "ANTHROPIC_API_KEY": "none",
        }
        subprocess.run(
            [sys.executable, Path(__file__).with_name("traced_app.py")], env=os.environ | variables, check=True
        )
    calls = calls_of(live, "traced")
    assert len(calls) == len(provider.requests) == 2
    for call in calls:
        assert len(call["metadata"]["instrumentedBy"]) == 2
        assert (call["userId"], call["caseId"], call["skillId"]) == ("u-1", "s-1", "triage")
        # A million cost $1 uncached, $0.10 read, $1.25 or $2 written for 5 minutes or an hour, and $5 out.
        assert call["costUsd"] == Decimal(300 + 40 + 250 + 200 + 1000) / 10**6
    with live.installation.connect() as database:
        for table in ("usage_call", "usage_recentspan"):
            assert database.execute(f"SELECT FROM {table} row WHERE row::text LIKE '%private%'").rowcount == 0


def test_twins_that_reach_different_processes_at_once_in_chunks_give_one_row(live):
    def post_in_chunks(span):
        body = json.dumps(traces(span)).encode()
        headers = {"Authorization": f"Bearer {live.key}", "Content-Type": JSON}
        return requests.post(f"{live.url}/v1/traces", iter([body[:99], body[99:]]), headers=headers).status_code

    resource = {"service.name": "racing", "tenant.id": "racing"}
    spans = [
        chat(number * 3 + place, number, scope=scope, trace=900 + place, resource=resource)
        for number in range(1, 7)
        for place, scope in enumerate("abc")
    ]
    with ThreadPoolExecutor(3) as senders:
        assert set(senders.map(post_in_chunks, spans)) == {200}
    assert sorted(call["usage"]["inputTokens"] for call in calls_of(live, "racing")) == [1, 2, 3, 4, 5, 6]
