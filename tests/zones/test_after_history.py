"""Zones, currencies, groups and customers' pages, each used twice once tenants are merged and days are pruned."""

from decimal import Decimal

import pytest
from django.contrib.auth.models import Group
from django.urls import reverse

from tests.access.company import member_of
from tests.backfill.helpers import command
from tests.budgets.helpers import add_budget
from tests.currencies.helpers import set_currency, set_rate
from tests.helpers import Api, assert_ledger_agrees
from tests.zones.helpers import BERLIN, LOS_ANGELES, set_zone, spend_at
from usage.models import ExchangeRate

pytestmark = pytest.mark.usefixtures("priced")

AUTUMN = {"from": "2026-10-01", "to": "2026-11-30"}


def test_they_give_the_same_figures_each_time_after_a_merge_and_a_prune(api, admin_client, client):
    spend_at("2026-10-10T12:00:00Z", 10)
    spend_at("2026-10-11T12:00:00Z", 20, tenant="globex")
    spend_at("2026-11-10T23:30:00Z", 40, tenant="globex")
    spend_at("2026-11-10T12:00:00Z", 1000, tenant="initech")
    customer = Api("charges", "globex")
    command("merge_tenants", "globex", "acme", "--apply")
    command("prune", "--before", "2026-11-01", "--apply")

    for zone, day in ((BERLIN, "2026-11-11"), (LOS_ANGELES, "2026-11-10")):
        set_zone(zone)
        set_rate(api, "EUR", "2026-10", "0.8")
        rate_page = reverse("admin:usage_exchangerate_change", args=[ExchangeRate.objects.get().pk])
        assert admin_client.post(rate_page, {"per_usd": "0.5"}).status_code == 302
        set_currency(api, "EUR")
        command("create_group", "Team", "--tenant", "globex")

        team = member_of(Group.objects.get(name="Team"))
        rows = team.get("/api/reports/spend", AUTUMN | {"groupBy": "day", "currency": "EUR"}).json()["rows"]
        assert [(row["day"], row["cost"]) for row in rows] == [("2026-10-10", 5), ("2026-10-11", 10), (day, 20)]
        assert "€35.00" in team.get(reverse("explore"), AUTUMN | {"currency": "EUR"}).text
        assert api.get(add_budget(api, unit="eur", period="total", hardLimit=50)).body["used"] == 35

        assert api.post("/api/workspaces/acme/statements/2026-10/close").body["total"] == Decimal(15)
        [listed] = team.get("/api/statements", {"month": "2026-10"}).json()["results"]
        assert (listed["tenant"], listed["total"], listed["timeZone"]) == ("acme", 15, BERLIN)
        assert "€15.00" in client.get(f"/customer/{customer.secret}", {"month": "2026-10"}).text
        assert_ledger_agrees()
