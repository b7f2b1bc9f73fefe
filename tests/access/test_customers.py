"""The customer's copy of a statement, and the customer's page."""

import csv
import io
import re
from datetime import UTC, datetime

import pytest
import requests
import time_machine
from django.core.management import CommandError, call_command
from django.db import IntegrityError
from django.utils import timezone

from backfill import jobs
from backfill.rewrites.merge import Merge
from backfill.worker import work_to_end
from tests.api.test_access import ROUTES, address
from tests.helpers import Api, add_price, call, exact, store
from usage.billing.statements.closing import close_month
from usage.models import ApiKey, Discount, Tenant
from usage.period import Period

pytestmark = pytest.mark.django_db

STATEMENT = "/api/workspaces/acme/statements/"
# The costs of October, November's first day and November, the late call's, the markup and the discount.
SECRETS = re.compile(r"(?i)cost(?!tracker)|markup|discount|accountant|\b(16\.00|0\.8\b|2\.4\b|8\.00|37\b|20\b)")


@pytest.fixture(autouse=True)
def months(db):
    """A million tokens cost $1 less 20%, and are charged at 37% more: $1.096."""
    with time_machine.travel(datetime(2026, 11, 18, 12, tzinfo=UTC)):
        add_price(input="1", output="0")
        Discount.objects.create(percent=20)
        acme = Tenant.objects.create(slug="acme", name="Acme <b>Ltd</b>", markup_percent=37)
        store(call("october", 20 * 10**6, calledAt="2026-10-05"))
        close_month(acme, Period.parse_month("2026-10"), "the accountant")
        store(call("late", 10 * 10**6, calledAt="2026-10-06"), call("others", tenant="other", model="secret-model"))
        store(*(call(f"day {day}", 10**6, calledAt=f"2026-11-0{day}") for day in (1, 2, 3)))
        store(call("unknown", model="new", calledAt="2026-11-03"))
        yield


@pytest.fixture
def customer():
    return Api("charges", "acme")


def page(client, customer, query=""):
    return client.get(f"/customer/{customer.secret}{query}")


def test_the_customers_copy_has_the_charges_and_nothing_else(api):
    assert api.get(f"{STATEMENT}2026-11", view="customer").body == exact("""{
        "tenant": "acme", "tenantName": "Acme <b>Ltd</b>", "month": "2026-11", "status": "open",
        "lines": [
            {
                "provider": "acme-ai", "model": "m", "name": null, "calls": 3, "unpricedCalls": 0,
                "chargeUsd": 3.29, "charge": 3.29
            },
            {
                "provider": "acme-ai", "model": "new", "name": null, "calls": 1, "unpricedCalls": 1,
                "chargeUsd": 0, "charge": 0
            }
        ],
        "adjustments": [
            {
                "month": "2026-10", "reason": "The month's charges changed after it was closed",
                "chargeUsd": 10.96, "perUsd": 1, "charge": 10.96
            }
        ],
        "totalUsd": 14.25, "currency": "USD", "perUsd": 1, "total": 14.25, "timeZone": "UTC",
        "unpricedCalls": 1, "approximateCalls": 0, "closedAt": null,
        "warnings": ["Calls that have no price yet, and may be charged for later: 1."]
    }""")


@pytest.mark.parametrize(("month", "total"), [("2026-10", "21.92"), ("2026-11", "14.25")])
def test_no_form_of_it_gives_away_the_cost_the_markup_or_the_discount(
    client, admin_client, customer, capsys, month, total
):
    in_admin = f"/admin/statements/tenant/?tenant=acme&month={month}&view=customer"
    texts = [customer.get(f"{STATEMENT}{month}?{query}").text for query in ("", "format=csv", "view=")]
    texts += [page(client, customer, f"?month={month}{query}").text for query in ("", "&download=csv")]
    texts += [admin_client.get(in_admin + query).text for query in ("", "&download=csv")]
    for form in ([], ["--csv"], ["--json"]):
        call_command("statement", "--tenant", "acme", "--month", month, "--view", "customer", *form)
        texts.append(capsys.readouterr().out)
    assert [text for text in [*texts, page(client, customer).text] if SECRETS.search(text)] == []
    assert all(total in text or "kind,forMonth" in text for text in texts)
    assert SECRETS.search(Api("read", "acme").get(f"{STATEMENT}{month}").text)


def test_its_csv_adds_up_to_its_total(customer):
    rows = csv.DictReader(io.StringIO(customer.get(f"{STATEMENT}2026-11", format="csv").text))
    assert [row["chargeUsd"] for row in rows] == ["3.29", "0", "10.96"]


def test_a_misspelt_view_is_refused(api):
    assert api.get(f"{STATEMENT}2026-11", view="custmer").body["field"] == "view"


def test_a_customers_key_reads_its_own_statements_and_nothing_else(customer):
    answered = [each for each in ROUTES if customer.send(each[0], address(each[1], tenant="acme")).status_code != 403]
    assert answered == [("GET", "api/workspaces/<str:tenant>/statements/<str:month>")]
    assert customer.get("/api/workspaces/other/statements/2026-11").status_code == 404


@pytest.mark.parametrize("options", [["--scope", "charges"], ["--scope", "charges,read", "--tenant", "acme"]])
def test_the_scope_needs_a_tenant_and_stands_alone(options):
    with pytest.raises(CommandError, match="needs a tenant, and has no other scope"):
        call_command("create_api_key", "x", *options)


def test_the_database_holds_the_scope_to_that_too(customer):
    with pytest.raises(IntegrityError, match="customers_key_only_reads_charges"):
        ApiKey.objects.update(scopes=["charges", "read"])


def test_the_admin_makes_such_a_key_and_shows_its_page(admin_client, client):
    form = {"name": "x", "scopes": ["charges"], "tenant": Tenant.objects.get(slug="acme").pk}
    assert "has no other scope" in admin_client.post("/admin/usage/apikey/add/", {**form, "tenant": ""}).text
    assert "$14.25" in client.get(admin_client.post("/admin/usage/apikey/add/", form).context["page"]).text


def test_the_page_has_this_months_days_which_add_up_to_the_statement(client, customer):
    shown = page(client, customer)
    days = [(day.day, line.model, str(line.charge_usd)) for day, line in shown.context["days"]]
    assert days == [(3, "m", "1.09"), (3, "new", "0.00"), (2, "m", "1.10"), (1, "m", "1.10")]
    assert "No price yet" in shown.text
    assert "Acme &lt;b&gt;Ltd" in shown.text
    assert "secret-model" not in shown.text


def test_the_page_lists_past_statements_with_those_of_a_tenant_that_was_merged_in(client, customer):
    store(call("old", 10**6, tenant="old", calledAt="2026-09-01"), call("august", calledAt="2026-08-01"))
    close_month(Tenant.objects.get(slug="old"), Period.parse_month("2026-09"), "x")
    work_to_end(jobs.start_rewrite(Merge.of("old", "acme"), "test"))
    past = [
        (each.month.month, each.merged_from, f"{each.total and round(each.total, 2)}")
        for each in page(client, customer).context["past"]
    ]
    assert past == [(10, "", "21.92"), (9, "old", "0.80"), (9, "", "None"), (8, "", "None")]
    assert "$0.80" in page(client, customer, "?month=2026-09&formerly=old").text
    assert "$0.80" not in page(client, Api("charges", "other"), "?month=2026-09&formerly=old").text


def test_a_merges_preview_names_the_customers_who_would_see_more(customer):
    assert any("able to read all that other has: test" in each for each in Merge.of("acme", "other").warnings())


def test_only_a_live_key_with_that_scope_opens_the_page(client, customer):
    assert page(client, customer).status_code == 200
    assert ApiKey.objects.get().last_used_at
    ApiKey.objects.update(revoked_at=timezone.now())
    keys = [customer, Api("admin"), Api("admin", "acme"), Api("read", "acme")]
    assert [page(client, key).status_code for key in keys] == [404] * 4


@pytest.mark.parametrize("rest", ["", "/", "?download=csv", "?month=never", "x", "/x"])
def test_every_answer_keeps_the_address_from_referrers_and_search_engines(client, customer, rest):
    answer = page(client, customer, rest)
    assert (answer["Referrer-Policy"], answer["X-Robots-Tag"]) == ("no-referrer", "noindex, nofollow")
    assert customer.secret not in answer.text
    assert answer.status_code == 404 or "no-store" in answer["Cache-Control"]


def test_a_request_that_fails_leaves_no_key_in_the_log(installation):
    secret = installation.key("charges", "--tenant", "acme")
    with installation.serve("--no-worker") as server:
        assert requests.get(f"{server.url}/customer/{secret}").status_code == 200
        with installation.connect() as database:
            database.execute("ALTER TABLE usage_monthlyspend RENAME TO gone")
        assert requests.get(f"{server.url}/customer/{secret}").status_code == 500
        assert "/customer/ct_…" in server.output()
        assert secret[3:] not in server.output()
