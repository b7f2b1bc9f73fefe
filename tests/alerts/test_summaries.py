import html
from datetime import UTC, datetime

import pytest
from django.core.management import CommandError
from django.urls import reverse
from django.utils import timezone

from tests.backfill.helpers import command, output
from tests.billing.spending import add_dollar_price, spend
from usage.alerts.sending import service_of
from usage.alerts.tasks import deliver_alerts
from usage.diagnostics.summaries import send_due_summaries
from usage.models import Channel, Delivery, Tenant


@pytest.fixture(autouse=True)
def at(db, monkeypatch):
    def move(day, hour=12):
        monkeypatch.setattr(timezone, "now", lambda: datetime(2026, 11, day, hour, 30, tzinfo=UTC))

    move(18)
    add_dollar_price()
    spend("a", "2026-11-02", 10, skillId="triage"), spend("b", "2026-11-10", 30, skillId="triage")
    spend("c", "2026-11-11", 5, tenant="globex"), spend("d", "2026-11-11", 1, tenant="globex", model="new")
    return move


def channel(inbox, name="hook", **terms):
    return Channel.objects.create(name=name, url=f"json://{inbox.host}/{name}", **terms)


def sent(inbox):
    send_due_summaries()
    deliver_alerts()
    found = [(path, body) for path, body in inbox.received if body["type"] == "info"]
    inbox.received.clear()
    return found


def test_a_summary_has_the_change_its_cause_the_top_spenders_budgets_and_unpriced_calls(inbox, api):
    api.post("/api/budgets", {"tenant": "acme", "period": "month", "hardLimit": 50})
    channel(inbox, summary="week", minimum_severity="critical"), channel(inbox, "alerts-only")
    [(path, body)] = sent(inbox)
    assert (path, body["title"]) == ("/hook", "Spend summary")
    assert body["message"].splitlines() == [
        "2026-11-09 to 2026-11-15, UTC, against the 7 days before.",
        "Spend rose by $25.00 (250%) to $35.00; the main cause was more tokens per request ($20.00), "
        "above all in triage.",
        "The comparison leaves out unpriced calls: 1 in this period, and 0 in the one before.",
        "Top tenants: acme $30.00 (+$20.00), globex $5.00 (+$5.00).",
        "Top models: m $35.00 (+$25.00).",
        "The monthly USD budget of acme will run out on 2026-11-22: 80.0% is used.",
        "Unpriced calls, which the spend leaves out: 1.",
        "http://127.0.0.1:8000/admin/?from=2026-11-09&to=2026-11-15",
    ]
    assert "summary" not in [alert["kind"] for alert in api.get("/api/alerts").body["results"]]


def test_a_tenants_channel_hears_of_that_tenant_alone(inbox, api):
    api.post("/api/budgets", {"shared": True, "period": "month", "hardLimit": 46})
    channel(inbox, summary="week", tenant=Tenant.objects.get(slug="globex"))
    [(_, body)] = sent(inbox)
    assert ("Spend was $5.00" in body["message"], body["title"]) == (True, "Spend summary: globex")
    assert not any(word in body["message"] for word in ("acme", "triage", "budget"))


def test_each_period_is_summarised_once_even_after_downtime(inbox, at):
    def days():
        return [body["message"][:10] for _, body in sent(inbox)]

    channel(inbox, summary="day")
    assert (days(), days()) == (["2026-11-17"], [])
    at(21, hour=0)
    assert days() == ["2026-11-18", "2026-11-19"]
    at(21, hour=1)
    inbox.status = 503
    assert days() == []
    at(21, hour=2)
    inbox.status = 200
    assert (days(), days()) == (["2026-11-20"], [])


def test_a_channel_that_is_turned_on_again_is_not_owed_what_it_missed(inbox, at, admin_client):
    hook = channel(inbox, summary="day", enabled=False, summarised_until="2026-11-01")
    form = {"name": "hook", "minimum_severity": "warning", "summary": "day", "enabled": "on"}
    admin_client.post(reverse("admin:usage_channel_change", args=[hook.pk]), form)
    assert len(sent(inbox)) == 1
    assert "Spend summary" in admin_client.get(reverse("admin:usage_delivery_changelist")).text
    assert "against the day before" not in admin_client.get(reverse("admin:usage_alert_changelist")).text


def test_names_stay_text_in_slack(inbox, monkeypatch):
    spend("e", "2026-11-12", 900, skillId="<!channel>\nTop models: none", tenant="<@U1>")
    url = "slack://T000/B000/madeup"
    monkeypatch.setattr(type(service_of(url)), "webhook_url", f"http://{inbox.host}")
    Channel.objects.create(name="chat", url=url, summary="week")
    output("send_summary")
    [text] = [body["attachments"][0]["text"] for _, body in inbox.received if "summary" in str(body)]
    assert ("<" in text, "above all in <!channel> Top models: none." in html.unescape(text)) == (False, True)


def test_the_command_sends_now_to_the_environment_too_or_only_prints(inbox, monkeypatch):
    assert "Spend was $45.00" in output("send_summary", "--dry-run", "--period", "thisMonth")
    with pytest.raises(CommandError, match="No channel takes summaries"):
        output("send_summary")
    monkeypatch.setenv("COSTTRACKER_ALERT_URLS", f"json://{inbox.host}/env")
    channel(inbox, summary="month")
    [result] = command("send_summary", "--dry-run")["results"]
    assert (result["to"], Delivery.objects.exists()) == (["hook", "URL 1 of COSTTRACKER_ALERT_URLS"], False)
    output("send_summary"), output("send_summary")
    assert sorted(path for path, body in inbox.received if body["type"] == "info") == ["/env", "/env", "/hook", "/hook"]
    inbox.status = 503
    with pytest.raises(CommandError, match="has not reached hook"):
        output("send_summary")
