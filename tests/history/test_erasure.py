from datetime import timedelta

import pytest
from django.apps import apps
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import User
from django.db.models import CharField, JSONField, TextField
from django.utils import timezone
from django_q.models import Task

from backfill import jobs
from backfill.rewrites import erasure
from backfill.rewrites.erasure import Erasure
from tests.backfill.helpers import command, correct
from tests.helpers import assert_ledger_agrees, call, store
from tests.history.helpers import (
    CUT,
    EACH,
    OLD,
    RESPONSE,
    begin,
    daily_totals,
    report,
    span,
    spans,
    spend,
    tables_holding,
)
from usage.alerts.raising import raise_alert
from usage.ledger.batch import Outcome
from usage.ledger.rollups import DAILY_RUNS, ROLLUPS
from usage.models import (
    Alert,
    Budget,
    Call,
    Case,
    DailyEstimate,
    DailyUserSpend,
    Delivery,
    Generation,
    IntakeProblem,
    Job,
    Tenant,
    Upload,
)

pytestmark = pytest.mark.usefixtures("priced")

USER = "zoë+k@example.org"
# It is in every spelling of the id: plain, in JSON and in a URL.
TRACE = "example.org"


def calls_of(user, prefix, **fields):
    named = {label: f"{user}:{label}" for label in ("runId", "caseId", "requestId", "skillId", "phase", "stepName")}
    free = {"tags": {"owner": user, user: "yes", "team": "a"}, "metadata": {"by": [f"to\n{user}."], user: 1, "n": 2}}
    summary = {"sections": [{"name": user, "chars": 300_000}]}
    return [
        call(f"{prefix}-plain", userId=user, caseId="spanning", **fields),
        call(f"{prefix}/{user}", userId=user, **fields),
        call(f"{prefix}-large", 200_000, userId=user, payloadSummary=summary, **named, **free, **fields),
        call(f"{prefix}-other", userId="other", **free, **fields),
    ]


def user_spend():
    totals = {}
    for user, calls in DailyUserSpend.objects.values_list("user_id", "calls"):
        totals[user] = totals.get(user, 0) + calls
    return totals


def test_no_table_holds_the_id_afterwards_and_the_spend_stays(api):
    now = timezone.now()
    records = calls_of(USER, "new", calledAt=now - timedelta(minutes=1))
    store(*calls_of(USER, "old", calledAt=OLD), *records, call("joined", userId="other", responseId=RESPONSE))
    store(call("new-plain", 9, tenant="merged", calledAt=OLD), call(f"new/{USER}", 9, tenant="merged"))
    report("otlp", "span", userId=USER, responseId=RESPONSE)
    command("merge_tenants", "merged", "acme", "--apply")
    command("prune", "--before", CUT, "--apply")
    correct(input=4)
    command("reprice", "--apply")
    raise_alert(
        "caseSpike",
        "warning",
        Tenant.objects.get().pk,
        f"By '{USER}'.",
        cause=USER,
        link="/?u=zo%C3%AB%2Bk%40example.org",
    )
    Delivery.objects.create(alert=Alert.objects.get(cause=USER), error=f"Could not send {USER}")
    Job.objects.create(kind="import", status="failed", parameters={"files": [f"{USER}.csv"]}, error=USER)
    IntakeProblem.objects.create(day=now.date(), message=f"tags.{USER}: is too long", times=1, last_at=now)
    Upload.objects.create(name=f"{USER}.csv")
    Generation.objects.create(external_id=f"p:{USER}:g", usage_hash=1)
    LogEntry.objects.create(user=User.objects.create(), action_flag=1, object_repr=f"Budget of {USER}")
    Task.objects.create(id="t", success=False, result=f"KeyError: {USER}", started=now, stopped=now)
    for tenant in (None, Tenant.objects.get()):
        Budget.objects.create(tenant=tenant, user_id=USER, soft_limit=0, hard_limit=9)
    for_each = Budget.objects.create(tenant=Tenant.objects.get(), user_id="*", hard_limit=9)
    Budget.objects.create(skill_id=f"{USER}:skillId", hard_limit=9)
    assert api.post(f"/api/budgets/{for_each.pk}/top-ups", {"amount": 1, "userId": USER}).status_code == 201
    reservation = {"tenant": "acme", "userId": USER, "skillId": f"{USER}:skillId", "estimatedCostUsd": 1}
    assert api.post("/api/reservations", reservation).status_code == 201
    before = spend()
    assert len(tables_holding(TRACE)) >= 19

    preview = command("erase_user", USER)
    done = command("erase_user", USER, "--apply")

    assert (tables_holding(TRACE), Task.objects.count()) == ([], 0)
    assert (done["calls"], done["sharedCalls"]) == (preview["calls"], preview["sharedCalls"]) == (6, 3)
    assert "cannot reach archives, backups" in preview["warnings"][0]
    assert (spend(), user_spend()) == (before, {"": 8, "other": 3})
    assert {row[2:4] for row in daily_totals()["dailyTags"]} == {("team", "a")}
    assert sum(row[-1] for row in daily_totals()["dailyRuns"]) == 10
    assert sorted(Budget.objects.values_list("user_id", flat=True)) == ["", "*"]
    assert Case.objects.get(case_id="spanning").calls == 2
    assert_ledger_agrees()
    assert store(*records, call(f"new/{USER}", 9, tenant="merged")).duplicates == 5
    assert report("otlp", "span", userId=USER, responseId=RESPONSE) == Outcome.DUPLICATE
    assert tables_holding(TRACE) == []


def test_other_users_and_other_tenants_are_left_alone():
    others = ["u-30", "u-3-b", "xu-3"]
    store(*(call(user, userId=user, tags={"by": user}) for user in ["u-3", *others]))
    store(call("a", userId="u-3", tenant="globex"))
    kept = Call.objects.exclude(tenant__slug="acme", user_id="u-3").exclude(user_id="").order_by("id")
    before = list(kept.values())
    assert command("erase_user", "u-3", "--tenant", "acme", "--apply")["calls"] == 1
    assert (list(kept.values()), len(before)) == (before, 4)


def test_a_short_id_is_erased_only_where_it_means_the_user():
    metadata = {"user_id": 7, "attempt": 7, "note": "7 tries by user 7"}
    store(call("7", userId="7", caseId="7", phase="7", metadata=metadata), call("b", caseId="7", tags={"version": "7"}))
    job = command("erase_user", "7", "--apply")["jobId"]
    stand_in = f"erased-{job}"
    assert list(Call.objects.order_by("id").values_list("user_id", "case_id", "phase", "tags", "metadata")) == [
        ("", stand_in, "7", None, {"user_id": stand_in, "attempt": 7, "note": f"7 tries by user {stand_in}"}),
        ("", "7", "", {"version": "7"}, None),
    ]


def test_an_id_that_is_a_common_word_leaves_other_peoples_labels_and_our_links_alone():
    labels = {"skillId": "admin-tools", "tags": {"role": "admin"}, "metadata": {"path": "/admin/"}}
    store(call("a", userId="admin", tags={"by": "admin"}), call("b", userId="bob", **labels))
    raise_alert("budgetHard", "critical", Tenant.objects.get().pk, "User admin is at it.", cause="c", link="/admin/")
    before = Call.objects.values().get(external_id="b")
    job = command("erase_user", "admin", "--apply")["jobId"]
    assert Call.objects.values().get(external_id="b") == before
    assert Call.objects.values_list("user_id", "tags").get(external_id="a") == ("", None)
    assert Alert.objects.values_list("message", "link").get() == (f"User erased-{job} is at it.", "/admin/")


def test_a_longer_number_is_erased_throughout_the_users_own_calls_and_in_no_other():
    labels = {"caseId": "chat/4711", "tags": {"account": "a-4711"}, "metadata": {"customer": 4711}}
    store(call("a", userId="4711", **labels), call("b", userId="bob", **labels))
    stand_in = f"erased-{command('erase_user', '4711', '--apply')['jobId']}"
    assert list(Call.objects.order_by("id").values_list("case_id", "tags", "metadata")) == [
        (f"chat/{stand_in}", None, {"customer": stand_in}),
        tuple(labels.values()),
    ]


def test_an_erasure_that_was_cut_off_is_resumed_and_one_that_was_stopped_forgets_the_id():
    store(*(call(f"c{number}", userId=USER) for number in range(5)))
    stopped = begin(Erasure.of(USER))
    jobs.finish(stopped, "Stopped.")
    assert not [table for table in tables_holding(TRACE) if table.startswith("backfill") or table == "usage_job"]
    backfill = begin(Erasure.of(USER))
    store(call("longer", userId=f"{USER}.uk"))
    assert command("erase_user", USER, "--apply")["jobId"] == backfill.pk
    assert user_spend() == {"": 5, f"{USER}.uk": 1}
    assert spend() == {"acme": (6, 6 * EACH)}


def test_the_preview_points_out_a_name_that_an_admin_chose():
    store(call("a", tenant="alice", userId="alice"))
    assert "among the tenants. That name stays." in " ".join(command("erase_user", "alice")["warnings"])


def test_a_late_span_does_not_bring_the_user_back(api):
    labels = {"costtracker.user": USER, "costtracker.case": f"{USER}/chat", "costtracker.tags.owner": USER}
    usage = {"gen_ai.operation.name": "chat", "gen_ai.request.model": "m", "gen_ai.usage.input_tokens": 9}
    api.post("/v1/traces", spans(span("1", "2", **labels, **usage)))
    assert Call.objects.get().user_id == USER
    job = command("erase_user", USER, "--apply")["jobId"]
    assert tables_holding(TRACE) == []
    api.post("/v1/traces", spans(span("2", **{"costtracker.skill": "late"})))
    assert list(Call.objects.values_list("skill_id", "user_id", "case_id")) == [("late", "", f"erased-{job}/chat")]


def test_a_pruned_calls_kept_estimate_loses_its_user_too(api):
    held = api.post("/api/reservations", {"tenant": "acme", "estimatedCostUsd": 1}).body["id"]
    store(call("a", calledAt=OLD, userId=USER, reservationId=held, status="aborted") | {"usage": None})
    command("prune", "--before", CUT, "--apply")
    assert "usage_dailyestimate" in tables_holding(TRACE)
    command("erase_user", USER, "--apply")
    assert (tables_holding(TRACE), DailyEstimate.objects.get().estimated_cost_usd) == ([], 1)


def test_the_erasure_knows_every_table_with_a_user():
    """A new one needs a rule in `usage.ledger.history.erasure` or `backfill.rewrites.erasure`."""
    with_users = set()
    for model in apps.get_models():
        if any(field.name == "user_id" for field in model._meta.fields):
            with_users.add(model.__name__)
    in_ledger = {"Call", "Case", "DailyUserSpend", "DailyEstimate"}
    assert with_users == in_ledger | {"Budget", "HistoricalBudget", "TopUp", "Reservation"}


def test_the_erasure_has_been_told_of_every_table_that_holds_text():
    """Decide for a new table whether a caller's text can reach it. If it cannot, list it here."""
    by_rule = {*erasure.REWORDED, *erasure.DELETED, *erasure.LEFT}
    ledger = {rollup.table for rollup in (*ROLLUPS, DAILY_RUNS)} | {"usage_call", "usage_sighting", "usage_recentspan"}
    others = set()
    for app in ("usage", "backfill"):
        for model in apps.get_app_config(app).get_models():
            has_text = any(isinstance(field, CharField | TextField | JSONField) for field in model._meta.fields)
            if has_text and model._meta.label not in by_rule and model._meta.db_table not in ledger:
                others.add(model.__name__.removeprefix("Historical"))
    prices = {
        "CatalogueLoad",
        "Deployment",
        "Discount",
        "LLMModel",
        "Price",
        "Provider",
        "RateCard",
        "UsedModel",
        "Change",
    }
    billing = {"Bill", "BilledItem", "BillingAccount", "Charge", "ClosedStatement", "Invoice", "ReportedGap"}
    billing |= {"ExchangeRate", "Calendar", "FixedCharge"}
    logins = {"GroupAccess", "Identity"}
    assert others == prices | billing | logins | {"PriceBookState", "PrunedReport", "ThresholdSet"}
