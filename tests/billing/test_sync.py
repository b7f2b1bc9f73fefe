import io
from contextlib import closing
from datetime import timedelta
from decimal import Decimal
from types import SimpleNamespace

import pytest
import requests
from django.core.management import CommandError, call_command
from django.db import connection
from django.utils import timezone
from django_q.models import OrmQ
from openai.types.admin.organization import UsageCostsResponse

from tests.backfill.helpers import command, output
from tests.billing import exports
from tests.billing.providers import KEY, Provider
from tests.billing.spending import add_dollar_price, spend
from tests.helpers import Api
from usage.billing import tasks
from usage.billing.bills import fetching
from usage.billing.bills.syncing import bill_sync_health
from usage.billing.reconciliation.report import reconciliation
from usage.days import utc_midnight
from usage.models import Alert, Bill, BillingAccount, Job
from usage.period import Period, today
from usage.stored_secrets import unreadable_secrets

pytestmark = pytest.mark.django_db

GPT, SONNET = "gpt-4o", "claude-sonnet-4-5"
DAY = today() - timedelta(days=3)


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    waited = []
    monkeypatch.setattr(fetching, "time", SimpleNamespace(sleep=waited.append, monotonic=fetching.time.monotonic))
    return waited


def connected(api, name, model, path):
    add_dollar_price(model, name)
    with closing(Provider(name)) as provider:
        sent = {"provider": name, "name": "main", "adminKey": KEY, "baseUrl": provider.url + path}
        provider.address = f"/api/billing-accounts/{api.post('/api/billing-accounts', sent).body['id']}"
        yield provider


@pytest.fixture
def openai(api):
    yield from connected(api, "openai", GPT, "/v1/")


@pytest.fixture
def anthropic(api):
    yield from connected(api, "anthropic", SONNET, "")


def billed(since=DAY):
    return [(row.day, row.model, row.billed_usd) for row in reconciliation(Period(since, today())).rows]


def failure():
    with pytest.raises(CommandError) as raised:
        output("sync_bills")
    return str(raised.value)


def test_the_stand_in_for_openai_gives_what_its_sdk_describes(openai):
    openai.costs[DAY] = [("gpt-4o, input", "1.5")]
    query = {"start_time": int(timezone.now().timestamp()) - 3 * 86400, "group_by": "line_item"}
    reply = requests.get(f"{openai.url}/v1/organization/costs", query, headers={"Authorization": f"Bearer {KEY}"})
    [result] = UsageCostsResponse.model_validate(reply.json(), strict=True).data[0].results
    assert (result.amount.value, result.model, result.model_extra) == (1.5, GPT, {})


def test_openai_bills_in_dollars_and_anthropic_in_cents_over_many_pages(openai, anthropic):
    openai.costs[DAY] = [("gpt-4o-2024-08-06, input", "0.1"), ("gpt-4o, output", "0.2"), ("web search | gpt-4o", "4")]
    anthropic.costs[DAY] = [(f"{SONNET}-20250929", "12.345678"), ("code_execution", "0.05")]
    for provider in (openai, anthropic):
        provider.page_size, provider.empty_first_page = 10, True
    jobs = command("sync_bills")["results"]
    assert billed() == [
        (DAY, SONNET, Decimal("12.345678")),
        (DAY, "code_execution", Decimal("0.05")),
        (DAY, GPT, Decimal("0.3")),
        (DAY, "web search", 4),
    ]
    days = (today() - Period.parse_month("lastMonth").first).days + 1
    assert [job["counts"] for job in jobs] == [
        {"days": days, "billedUsd": Decimal("12.395678")},
        {"days": days, "billedUsd": Decimal("4.3")},
    ]


def test_a_revised_day_is_replaced_and_days_before_the_window_stay(anthropic):
    long_ago, yesterday = today() - timedelta(days=100), today() - timedelta(days=1)
    anthropic.costs = {long_ago: [(SONNET, "1")], DAY: [(SONNET, "2")], yesterday: [(SONNET, "4")]}
    output("sync_bills", "--since", long_ago)
    anthropic.costs = {DAY: [(SONNET, "3")]}
    output("sync_bills")
    assert billed(long_ago) == [(long_ago, SONNET, 1), (DAY, SONNET, 3)]


def test_rate_limits_errors_and_silence_are_tried_again(openai, waits, monkeypatch):
    monkeypatch.setattr(fetching, "TIMEOUT", (5, 0.3))
    openai.costs[DAY] = [("gpt-4o, input", "1")]
    openai.faults = [(429, {}, ("Retry-After", 7)), (503, {}), "silence"]
    output("sync_bills")
    assert (billed(), waits) == ([(DAY, GPT, 1)], [7, 2, 4])


def one_result(**fields):
    return 200, {"data": [{"starting_at": f"{DAY}T00:00:00Z", "results": [{"model": SONNET, **fields}]}]}


def test_a_day_that_two_pages_both_have_counts_once(anthropic):
    _, last = one_result(amount="250")
    anthropic.faults = [(200, last | {"has_more": True, "next_page": "page_1"}), (200, last)]
    output("sync_bills")
    assert billed() == [(DAY, SONNET, Decimal("2.5"))]


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ([(500, {})] * 4, "answered 500"),
        ([(429, {}, ("Retry-After", 3600))], "limits the rate"),
        ([(302, {}, ("Location", "/elsewhere"))], "answered 302"),
        ([(200, "<html>")] * 4, "not a cost report"),
        ([(200, {"data": [], "has_more": True, "next_page": "page_10"})], "next_page"),
        ([one_result(amount="5", currency="EUR")], "must be USD"),
        ([one_result(amount=None)], "amount: is required"),
    ],
)
def test_a_sync_that_fails_on_its_second_page_leaves_the_earlier_figures(anthropic, faults, words):
    anthropic.costs[DAY], anthropic.page_size = [(SONNET, "2")], 10
    output("sync_bills")
    anthropic.costs[DAY], anthropic.faults = [(SONNET, "9")], [None, *faults]
    assert words in failure()
    assert (billed(), anthropic.faults) == ([(DAY, SONNET, 2)], [])


def test_a_wrong_key_is_not_retried_stops_no_other_account_and_alerts_once_it_lasts(api, openai, anthropic):
    anthropic.costs[today()] = [(SONNET, "2")]
    api.send("PATCH", openai.address, {"adminKey": "sk-proj-wrong"})
    error = failure()
    assert ("401" in error, "admin key" in error, "sk-" in error, len(openai.requests)) == (True, True, False, 1)
    assert (billed(), Alert.objects.count()) == ([(today(), SONNET, 2)], 0)
    for _ in range(3):
        failure()
    assert [alert.kind for alert in Alert.objects.all()] == ["syncFailing"]
    assert [health.needs_attention for health in bill_sync_health()] == [False, True]

    api.send("PATCH", openai.address, {"adminKey": KEY})
    output("sync_bills")
    assert [row["state"] for row in api.get("/api/billing-accounts").body["results"]] == ["Up to date"] * 2
    assert Alert.objects.get().ended_at


@pytest.mark.parametrize("in_the_admin", [False, True])
def test_deleting_an_account_ends_its_alerts(api, admin_client, openai, in_the_admin):
    openai.costs[DAY] = [("gpt-4o, input", "1")]
    output("sync_bills")
    BillingAccount.objects.update(admin_key="wrong", failures=2)
    failure()
    if in_the_admin:
        admin_client.post(f"/admin/usage/billingaccount/{BillingAccount.objects.get().pk}/delete/", {"post": "yes"})
    else:
        api.send("DELETE", openai.address)
    assert {alert.kind for alert in Alert.objects.exclude(ended_at=None)} == {"billGap", "syncFailing"}


def test_the_second_daily_failure_alerts(openai):
    BillingAccount.objects.update(admin_key="wrong", failures=1, failing_since=timezone.now() - timedelta(days=1))
    failure()
    assert "has failed 2 times in a row" in Alert.objects.get().message


def test_an_account_that_is_synced_and_uploaded_counts_once(api, anthropic):
    november, second = Period.parse_month("2026-11"), Period.parse_month("2026-11").first + timedelta(days=1)
    anthropic.costs[second] = [(SONNET, "5")]
    export = exports.anthropic((2, "Claude Sonnet 4.5", "3"), (2, "Claude Sonnet 4.5", "1", "Research"))
    exports.upload(export)
    output("sync_bills", "--since", november.first)
    exports.upload(export, account="Main")
    report = reconciliation(november)
    assert (report.totals.billed_usd, "uploaded export is left out" in report.warnings[0]) == (5, True)

    exports.upload(exports.anthropic((2, "Claude Sonnet 4.5", "20")), account="Subsidiary")
    report = reconciliation(november)
    assert (report.totals.billed_usd, "'Subsidiary' is added" in report.warnings[1]) == (25, True)

    assert api.send("DELETE", anthropic.address).status_code == 204
    assert not Bill.objects.exclude(synced_from=None).exists()


def test_where_anthropic_billed_less_the_advice_names_priority_tier(anthropic):
    spend("standard", DAY, "10", provider="anthropic", model=SONNET)
    spend("priority", DAY, "5", provider="anthropic", model=SONNET, serviceTier="priority")
    anthropic.costs[DAY] = [(SONNET, "10")]
    output("sync_bills")
    [cause] = reconciliation(Period(DAY, DAY)).explanation.causes
    assert (cause.amount_usd, "leaves out Priority Tier" in cause.advice) == (-5, True)


def test_two_keys_of_one_organisation_get_a_warning(openai):
    openai.costs[DAY] = [("gpt-4o, input", "1.2345")]
    BillingAccount.objects.create(provider="openai", name="twin", admin_key=KEY, base_url=openai.url)
    output("sync_bills")
    assert "'main' and 'twin' billed the very same amount" in reconciliation(Period(DAY, DAY)).warnings[0]


def run_daily_job():
    tasks.sync_bills()
    for queued in OrmQ.objects.order_by("id"):
        if queued.func() == "usage.billing.tasks.sync_account":
            tasks.sync_account(*queued.args())
        queued.delete()


def gap_alerts():
    return list(Alert.objects.filter(kind="billGap").order_by("id").values_list("message", flat=True))


def test_the_daily_job_alerts_once_for_a_gap_on_a_settled_day(openai):
    for age, dollars in {1: "50", 2: "10.1", 3: "10.2"}.items():
        day = today() - timedelta(days=age)
        spend(f"call {age}", day, "10", provider="openai", model=GPT)
        openai.costs[day] = [("gpt-4o, input", dollars)]
    run_daily_job()
    [message] = gap_alerts()
    assert message.startswith(f"openai billed $10.20 on {DAY}, and the ledger has $10.00: a gap of +$0.20.")

    Alert.objects.all().delete()
    openai.costs[DAY] = [("gpt-4o, input", "11")]
    run_daily_job()
    assert (gap_alerts(), Job.objects.filter(status="succeeded").count()) == ([], 2)


def test_weeks_of_gaps_are_one_alert(openai):
    openai.costs = {DAY - timedelta(days=age): [("gpt-4o, input", "1")] for age in range(20)}
    output("sync_bills")
    output("sync_bills")
    [message] = gap_alerts()
    assert "$20.00 on 20 days" in message


def test_a_day_is_not_settled_while_one_of_the_providers_accounts_is_behind(openai):
    spend("a", DAY, "10", provider="openai", model=GPT)
    openai.costs[DAY] = [("gpt-4o, input", "6")]
    last_week = timezone.now() - timedelta(days=7)
    BillingAccount.objects.create(
        provider="openai", name="b", admin_key="old", base_url=openai.url, synced_at=last_week
    )
    failure()
    assert gap_alerts() == []


def test_the_key_is_encrypted_and_never_given_back(api, openai):
    with connection.cursor() as cursor:
        cursor.execute("SELECT a::text, h::text FROM usage_billingaccount a, usage_historicalbillingaccount h")
        assert KEY not in str(cursor.fetchone())
    assert KEY not in api.get("/api/billing-accounts").text
    moved = api.send("PATCH", openai.address, {"baseUrl": f"{openai.url}/proxy"})
    assert (moved.status_code, moved.body["field"]) == (400, "adminKey")
    assert Api("read", "acme").get("/api/billing-accounts").status_code == 403


@pytest.mark.parametrize(
    ("wrong", "field"),
    [
        ({"provider": "google"}, "provider"),
        ({"name": "main"}, "name"),
        ({"adminKey": None}, "adminKey"),
        ({"adminKey": "two\nlines"}, "adminKey"),
        ({"adminKey": KEY}, "adminKey"),
        ({"baseUrl": "no address"}, "baseUrl"),
    ],
)
def test_a_bad_account_is_refused_by_field(api, openai, wrong, field):
    sent = {"provider": "openai", "name": "second", "adminKey": "other", "baseUrl": f"{openai.url}/v1/"}
    response = api.post("/api/billing-accounts", sent | wrong)
    assert (response.status_code, response.body["field"], BillingAccount.objects.count()) == (400, field, 1)


def test_a_key_that_was_encrypted_elsewhere_is_asked_for_again_and_nothing_is_sent(api, openai, settings):
    settings.ENCRYPTION_KEYS = ["another installation's"]
    assert unreadable_secrets() == ["the admin key of the billing account 'main (openai)'"]
    assert ("Enter it again" in failure(), openai.requests) == (True, [])
    api.send("PATCH", openai.address, {"adminKey": KEY})
    assert command("sync_bills")["results"][0]["status"] == "succeeded"


def test_openais_purchased_capacity_is_a_fixed_charge_and_a_line_with_no_amount_is_skipped(openai):
    def result(item, amount):
        return {"object": "organization.costs.result", "line_item": item, "model": GPT, "amount": amount}

    results = [result("gpt-4o, input", {"value": 2}), result("Scale Tier gpt-4o, input", {"value": 900})]
    results += [result("gpt-4o, output", None), result("gpt-4o, cached", {"value": None})]
    start = int(utc_midnight(DAY).timestamp())
    openai.faults = [(200, {"data": [{"start_time": start, "results": results}], "has_more": False})]
    call_command("sync_bills", stdout=io.StringIO(), stderr=(said := io.StringIO()))
    assert f"Lines with no amount, which were skipped: 2 ('gpt-4o, output' on {DAY}," in said.getvalue()
    report = reconciliation(Period(DAY, DAY))
    assert (billed(), report.totals.fixed_usd) == ([(DAY, GPT, 2)], 900)
    assert [(each.name, each.to_enter_usd) for each in report.fixed_charges] == [("Scale Tier gpt-4o, input", 900)]


def test_anthropic_has_nothing_to_fetch_for_a_day_that_is_not_over(anthropic):
    anthropic.faults = [(400, {"error": {"message": "ending date must be after starting date"}})] * 2
    call_command("sync_bills", "--since", str(today()), stdout=io.StringIO(), stderr=(said := io.StringIO()))
    assert ("Nothing to fetch yet" in said.getvalue(), BillingAccount.objects.get().failures) == (True, 0)
    assert "answered 400" in failure()
