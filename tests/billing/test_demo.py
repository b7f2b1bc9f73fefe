from usage.demo import fill_demo
from usage.models import Call, ClosedStatement, Discount
from usage.period import Period


def test_the_demo_has_a_discount_a_gap_to_find_and_a_closed_month(api, catalogue, monkeypatch):
    monkeypatch.setattr("usage.demo.DAYS", 2)
    fill_demo()
    assert (Discount.objects.count(), ClosedStatement.objects.count()) == (1, 2)
    assert Call.objects.filter(provider="openai", status="ok").first().discount_usd > 0
    causes = api.get("/api/reports/reconciliation", period="90d").body["explanation"]["causes"]
    assert "claude-opus-4-1" in [cause["model"] for cause in causes if cause["kind"] == "unseenModel"]
    assert len(api.get("/api/workspaces/acme/statements/thisMonth").body["adjustments"]) == 1
    month = api.get("/api/reports/reconciliation", period="lastMonth", groupBy="month").body
    [reserved] = month["fixedCharges"]
    assert (reserved["provider"], reserved["toEnterUsd"]) == ("azure", 2 * Period.parse_month("lastMonth").length)
    assert not any(row["gap"] or not row["matched"] for row in month["rows"] if row["provider"] == "azure")
