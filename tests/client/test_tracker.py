import json
import threading
import uuid
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from costtracker_client import Tracker, sender, spool
from tests.client.app import CHAT, GPT, GPT_COST, PATIENCE, PROMPT
from tests.client.standins import ANSWER
from tests.installation import wait_for

USAGE = {"model": GPT, "usage": {"input_tokens": 1000, "output_tokens": 100}}
PRELUDE = f"""
import os
from costtracker_client import Tracker
tracker = Tracker(flush_interval=600, spool_dir=os.getenv("SPOOL"))
def record(id):
    tracker.record(id=id, tenant=os.environ["TENANT"], **{USAGE})
"""


@pytest.fixture(autouse=True)
def short_backoff(monkeypatch):
    monkeypatch.setattr(sender, "FIRST_BACKOFF", 0.01)


def test_record_sends_a_response_for_the_server_to_price(app):
    body = {"text": ANSWER, "meta": {"billed_units": {"input_tokens": 1000, "output_tokens": 100}}}
    app.tracker.record(provider="cohere", model="command-r-08-2024", response=body)
    app.tracker.record(response=app.openai().chat.completions.create(**CHAT))
    app.tracker.record(response=app.gpt().invoke(PROMPT))
    app.tracker.record(response=list(app.gpt().stream(PROMPT)))

    # Command R: $0.15 in and $0.60 out.
    costs = [Decimal("0.00021"), GPT_COST, GPT_COST, GPT_COST]
    assert app.column("costUsd", "responseChars") == [(cost, len(ANSWER)) for cost in costs]


def test_record_keeps_what_the_caller_knows(app):
    app.tracker.record(
        id=7,
        model="own-model",
        usage={"inputTokens": 5},
        prompt=f"Review {PROMPT}",
        parts={"deal_data": PROMPT},
        counts={"deals_in_prompt": 40},
        truncated=True,
        called_at=datetime(2026, 11, 2, tzinfo=UTC),
        latency_ms=840,
        reported_cost_usd=Decimal("0.123456789012"),
        metadata={"since": datetime(2026, 1, 1, tzinfo=UTC)},
    )

    [call] = app.calls()
    assert (call["id"], call["calledAt"], call["latencyMs"], call["truncated"]) == (
        "7",
        "2026-11-02T00:00:00Z",
        840,
        True,
    )
    assert (call["costUsd"], call["metadata"]) == (Decimal("0.123456789012"), {"since": "2026-01-01 00:00:00+00:00"})
    summary = call["payloadSummary"]
    assert (summary["largestField"], summary["deals_in_prompt"], summary["estimatedTokens"]) == ("deal_data", 40, 7)


def test_contexts_nest_and_end(app):
    case = uuid.uuid4()
    with app.tracker.context(skill_id="triage", run_id="r-7", phase="classify", case_id=case):
        with app.tracker.context(phase="answer", user_id=0, case_id=None):
            app.tracker.record(**USAGE)
        app.tracker.record(**USAGE, run_id="r-8")
    app.tracker.record(**USAGE)

    assert app.column("skillId", "runId", "phase", "caseId", "userId") == [
        ("triage", "r-7", "answer", str(case), "0"),
        ("triage", "r-8", "classify", str(case), None),
        (None, None, None, None, None),
    ]


def test_a_call_outside_any_context_goes_to_the_default_tenant(app):
    thread = threading.Thread(target=app.tracker.record, kwargs={"id": app.tenant, **USAGE})
    thread.start()
    thread.join()

    [call] = app.calls(tenant="default", id=app.tenant)
    assert call["skillId"] is None


def test_a_misspelt_keyword_is_named(app):
    with pytest.raises(TypeError, match="'skill'; use tenant, skill_id"), app.tracker.context(skill="triage"):
        pass


def test_awkward_labels_and_metadata_do_not_lose_the_call(app, caplog):
    for number, metadata in enumerate(
        [{"a": float("nan")}, {"a": "x" * 20_000}, {"a": "\0"}, {"a": "\ud800"}, {(): 1}]
    ):
        app.tracker.record(**USAGE, case_id="x" * 300 + str(number), user_id="a\0\ud800", metadata=metadata)

    assert app.column("userId", "metadata") == [("a??", None)] * 5
    assert len(set(app.column("caseId"))) == 5
    assert "left out a call's metadata" in caplog.text


def test_a_rejected_call_is_counted_and_logged_and_the_others_are_stored(app, caplog):
    app.tracker.record(model=GPT, usage={"input_tokens": -1})
    app.tracker.record(model=GPT, usage={"input_tokens": float("nan")})
    app.tracker.record(model=GPT, usage="many")
    app.tracker.record(**USAGE)

    assert app.tracker.flush(PATIENCE)
    assert (app.tracker.dropped, len(app.stored())) == (3, 1)
    assert "cannot be negative" in caplog.text


def test_calls_go_in_batches_which_are_halved_if_too_large(app):
    tracker = app.new_tracker(flush_interval=600)
    for _ in range(40):
        tracker.record(**USAGE)
    app.gateway.max_bytes = 6000

    assert len(app.calls()) == 40
    assert [len(json.loads(body)) for body in app.gateway.sent_to("calls")] == [40, 20, 20]


@pytest.mark.parametrize("state", ["down", "a page"])
def test_calls_made_during_an_outage_arrive_after_it_by_themselves(app, state, caplog):
    tracker, app.gateway.state = app.new_tracker(flush_interval=0.01), state
    tracker.wrap(app.openai()).chat.completions.create(**CHAT)
    assert not tracker.flush(PATIENCE)

    app.gateway.state = "up"
    assert [call["costUsd"] for call in wait_for(app.stored)] == [GPT_COST]
    assert caplog.text.count("takes no calls") == 1


def test_the_app_goes_on_while_the_server_hangs(app):
    tracker, app.gateway.state = app.new_tracker(flush_interval=0.01), "slow"
    client = tracker.wrap(app.openai())
    client.chat.completions.create(**CHAT)
    wait_for(lambda: app.gateway.seen)
    client.chat.completions.create(**CHAT)
    assert app.stored() == []

    app.gateway.released.set()
    assert app.column("costUsd") == [GPT_COST, GPT_COST]


def test_a_batch_whose_reply_was_lost_is_not_doubled(app):
    app.gateway.state = "forgetful"
    app.tracker.record(**USAGE)
    wait_for(lambda: app.tracker.flush(PATIENCE))

    assert (len(app.gateway.sent_to("calls")), len(app.calls())) == (2, 1)


def test_a_wrong_key_is_logged_and_loses_nothing_yet(app, caplog):
    tracker = app.new_tracker(api_key="wrong")
    tracker.record(**USAGE)

    assert (tracker.flush(PATIENCE), tracker.dropped) == (False, 0)
    assert "HTTP 401" in caplog.text


def test_the_queue_is_bounded_and_what_is_dropped_is_counted(closed_url, caplog):
    with Tracker(closed_url, "key", max_queue=3) as tracker:
        for _ in range(10):
            tracker.record(**USAGE)
        assert tracker.dropped == 7

    assert tracker.dropped == 10
    assert caplog.text.count("the queue is full") == 1
    assert "dropped 10 calls in all" in caplog.text


def test_a_tracker_with_no_server_says_so(monkeypatch, caplog):
    monkeypatch.delenv("COSTTRACKER_URL", raising=False)
    tracker = Tracker()
    tracker.record(**USAGE)

    assert (tracker.flush(), tracker.dropped) == (False, 1)
    assert "set COSTTRACKER_URL" in caplog.text


def test_an_idle_sender_ends_and_starts_again(app, monkeypatch):
    monkeypatch.setattr(sender, "IDLE_SECONDS", 0.02)
    tracker, before = app.new_tracker(flush_interval=0.01), set(threading.enumerate())
    for stored in (1, 2):
        tracker.record(**USAGE)
        wait_for(lambda: not any(t.name == "costtracker-sender" for t in set(threading.enumerate()) - before))
        assert len(app.stored()) == stored


def test_the_spool_keeps_calls_across_a_restart(app, tmp_path):
    app.gateway.state = "down"
    app.run_python(PRELUDE + "record('a'); record('b')", SPOOL=str(tmp_path))
    [batch] = tmp_path.iterdir()
    with batch.open("ab") as damaged:
        damaged.write(b'{"id": "cut sho')

    app.gateway.state = "up"
    tracker = app.new_tracker(spool_dir=tmp_path, flush_interval=0.01)
    wait_for(lambda: not any(tmp_path.iterdir()))

    assert ([call["id"] for call in app.stored()], tracker.dropped) == (["a", "b"], 1)


def test_calls_wait_in_memory_when_the_spool_is_full(app, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(spool, "MAX_BYTES", 1)
    tracker, app.gateway.state = app.new_tracker(spool_dir=tmp_path / "new"), "down"
    for _ in range(2):
        tracker.record(**USAGE)
        assert not tracker.flush(PATIENCE)
    assert len(list((tmp_path / "new").iterdir())) == 1

    app.gateway.state = "up"
    assert len(app.calls()) == 2
    assert "calls wait in memory" in caplog.text


def test_a_stream_still_open_at_exit_is_recorded(app):
    script = f"""
import openai, costtracker_client.sender
costtracker_client.sender.EXIT_SECONDS = 60
client = tracker.wrap(openai.OpenAI(base_url="{app.provider.url}/v1", api_key="none"))
with tracker.context(tenant=os.environ["TENANT"]):
    stream = client.chat.completions.create(**{CHAT}, stream=True)
"""
    app.run_python(PRELUDE + script)

    assert app.column("status") == ["aborted"]


def test_each_process_sends_its_own_calls_at_exit(app):
    script = """
import multiprocessing, sys
import costtracker_client.sender
costtracker_client.sender.EXIT_SECONDS = 60
record("before")
if os.fork() == 0:
    record("forked")
    sys.exit()
os.wait()
worker = multiprocessing.get_context("fork").Process(target=record, args=["worker"])
worker.start()
worker.join()
record("after")
assert not {"django", "openai", "anthropic", "langchain_core", "langfuse", "httpx2"} & sys.modules.keys()
"""
    app.run_python(PRELUDE + script)

    batches = [[call["id"] for call in json.loads(body)] for body in app.gateway.sent_to("calls")]
    assert batches == [["forked"], ["worker"], ["before", "after"]]
    assert len(app.stored()) == 4
