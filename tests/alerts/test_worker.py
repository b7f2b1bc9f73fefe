import pytest
import requests

from tests.installation import wait_for


@pytest.mark.slow
def test_the_worker_of_a_real_server_delivers_the_alert_of_a_call(live, inbox):
    def post(path, body):
        headers = {"Authorization": f"Bearer {live.key}"}
        requests.post(f"{live.url}/api/{path}", json=body, headers=headers, timeout=90).raise_for_status()

    post("budgets", {"tenant": "alerted", "softLimit": 1})
    with live.installation.connect() as database:
        database.execute(
            "INSERT INTO usage_channel (name, url, tenant_id, minimum_severity, enabled) "
            "SELECT 'hook', %s, id, 'warning', true FROM usage_tenant WHERE slug = 'alerted'",
            [f"json://{inbox.host}/hook"],
        )
        post("calls", {"tenant": "alerted", "reportedCostUsd": 2})
        wait_for(lambda: database.execute("SELECT FROM usage_delivery WHERE delivered_at IS NOT NULL").rowcount)
        database.execute("UPDATE usage_channel SET enabled = false")
    [message] = [body["message"] for _, body in inbox.received if "Soft limit" in body["title"]]
    assert "$1.00: $2.00 used" in message
    assert f"{live.url}/admin/usage/budget/" in message


@pytest.mark.slow
def test_the_worker_of_a_real_server_sends_a_channels_summary(live, inbox):
    with live.installation.connect() as database:
        database.execute(
            "INSERT INTO usage_channel (name, url, minimum_severity, enabled, summary) "
            "VALUES ('daily', %s, 'critical', true, 'day')",
            [f"json://{inbox.host}/daily"],
        )
        database.execute("UPDATE django_q_schedule SET next_run = now() WHERE name = 'Send summaries'")
        wait_for(lambda: [body for _, body in inbox.received if body["title"] == "Spend summary"])
        database.execute("UPDATE usage_channel SET enabled = false")
