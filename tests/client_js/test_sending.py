"""Calls reach the server in the background, and a loss is logged."""

import json

import pytest

from tests.client.standins import ANSWER

CALL = "(await SDKS.openai({ fetch })).plain()"


def calls(count):
    return f"const sdk = await SDKS.openai({{ fetch }}); for (let n = 0; n < {count}; n++) await sdk.plain();"


def test_a_script_that_simply_ends_sends_its_calls_in_one_batch(app, js):
    run = js(calls(5), flushIntervalMs=600_000)
    assert ([len(json.loads(batch)) for batch in app.gateway.sent_to("calls")], run.log) == ([5], "")
    assert len(app.calls()) == 5


def test_a_running_app_sends_without_a_flush(app, js):
    js(
        f"""
        await {CALL};
        const headers = {{ authorization: `Bearer ${{process.env.COSTTRACKER_API_KEY}}` }};
        const stored = `${{process.env.COSTTRACKER_URL}}/api/calls?tenant=${{process.env.TENANT}}`;
        while (!(await (await globalThis.fetch(stored, {{ headers }})).json()).results?.length) await sleep(100);
        process.exit();
        """
    )
    assert len(app.calls()) == 1


def test_a_batch_whose_reply_is_lost_is_sent_again_and_counts_once(app, js):
    app.gateway.state = "forgetful"
    run = js(f"await {CALL}; return [await tracker.flush(Infinity), tracker.dropped];")
    assert (run.value, len(app.gateway.sent_to("calls")), len(app.calls())) == ([True, 0], 2, 1)


def test_a_batch_that_is_too_large_is_halved(app, js):
    app.gateway.max_bytes = 2500
    assert js(f"{calls(8)} return tracker.flush(60_000);", flushIntervalMs=600_000).value is True
    assert (len(app.gateway.sent_to("calls")) > 2, len(app.calls())) == (True, 8)


@pytest.mark.parametrize("state", ["down", "hanging", "a page"])
def test_the_app_works_while_the_server_does_not_and_the_loss_is_logged_at_its_end(app, js, state):
    app.gateway.state = state
    run = js(f"return [await {CALL}, await tracker.flush(100)];")
    assert run.value == [ANSWER, False]
    assert "dropped 1 call(s), 1 so far: they were unsent at the end" in run.log


def test_the_queue_is_bounded(app, js):
    app.gateway.state = "down"
    run = js(f"{calls(5)} console.log(tracker.dropped); process.exit();", maxQueue=3)
    assert (run.value, run.log.count("the queue is full")) == (2, 1)
    assert "dropped 3 call(s), 5 so far: they were unsent at the end (the process exited" in run.log


def test_a_call_that_is_rejected_is_logged_and_takes_no_other_with_it(app, js):
    run = js(f"await tracker.context({{ tenant: 'a/b' }}, async () => {CALL}); await {CALL};")
    assert ("the server rejected them (tenant:" in run.log, len(app.calls())) == (True, 1)


@pytest.mark.parametrize(
    ("options", "warning"),
    [({"url": ""}, "has no address"), ({"apiKey": "ct_wrong"}, "HTTP 401"), ({"apiKey": "a\nsecret"}, "TypeError")],
)
def test_a_wrong_setting_is_named_and_breaks_no_call(app, js, options, warning):
    run = js(
        f"console.log(JSON.stringify(await {CALL})); await tracker.flush(1000); process.exit();",
        enforceBudgets=True,
        **options,
    )
    assert (run.value, warning in run.log, "secret" in run.log) == (ANSWER, True, False)


def test_it_can_be_the_global_fetch_and_take_a_request_object(app, js):
    js("""
        globalThis.fetch = fetch;
        const body = JSON.stringify({ model: "gpt-4o-mini", messages: [], stream: true });
        const init = { method: "POST", body, headers: { "content-type": "application/json" } };
        await (await globalThis.fetch(new Request(`${process.env.PROVIDER_URL}/v1/chat/completions`, init))).text();
    """)
    assert [call["usage"]["inputTokens"] for call in app.calls()] == [1000]
