import csv
import html
import re
from decimal import Decimal

import pytest
from django.contrib.auth.models import Permission, User
from django.test import Client
from django.urls import reverse

from backfill import planning
from backfill.models import Backfill
from backfill.worker import work
from tests.backfill.helpers import changed, command, correct, run_queued_tasks
from tests.helpers import call, store
from usage.models import Job

REPRICE = "/admin/reprice/"

pytestmark = pytest.mark.usefixtures("mistyped")


def login(*permissions):
    user = User.objects.create(username="-".join(["staff", *permissions]), is_staff=True)
    user.user_permissions.set(Permission.objects.filter(codename__in=permissions))
    client = Client()
    client.force_login(user)
    return client


def press_apply(client, page):
    action, book = re.search(
        r'action="([^"]+)">\s*<input[^>]+>\s*<input[^>]+"book" value="([^"]+)"', page.text
    ).groups()
    return client.post(html.unescape(action), {"book": book, "apply": "1"}, follow=True)


def job_url(job_id=None):
    return reverse("backfill-job", args=[job_id or Job.objects.latest("id").pk])


def test_preview_then_apply_then_undo(admin_client):
    page = admin_client.get(REPRICE, {"tenant": "acme", "model": "m"})
    assert "Would update 2 calls in 1 execution, from $0.062 to $0.008." in page.text
    assert not Job.objects.exists()
    assert "waiting for a worker" in press_apply(admin_client, page).text
    run_queued_tasks()
    url = job_url()
    page = admin_client.get(url)
    assert "Updated 2 calls in 1 execution" in page.text
    assert "Tenant acme, model m" in page.text
    assert "by admin" in page.text
    assert changed() == "ab"

    admin_client.post(url, {"do": "undo"})
    run_queued_tasks()
    assert changed() == ""
    assert "from $0.008 to $0.062" in admin_client.get(job_url()).text
    assert "undone already" in admin_client.post(url, {"do": "undo"}).text
    assert "cannot be undone" in admin_client.post(job_url(), {"do": "undo"}).text


def test_a_preview_at_prices_that_have_changed_since_is_not_applied(admin_client):
    page = admin_client.get(REPRICE, {"tenant": ""})
    correct(input=Decimal(5))
    page = press_apply(admin_client, page)
    assert "Prices have changed since that preview" in page.text
    assert "to $0.018" in page.text
    assert not Job.objects.exists()


def test_a_large_preview_runs_as_a_job_and_can_then_be_applied(admin_client, monkeypatch):
    monkeypatch.setattr(planning, "LARGE", 1)
    assert "Start the preview" in admin_client.get(REPRICE, {"tenant": "acme"}).text
    admin_client.post(f"{REPRICE}?tenant=acme")
    run_queued_tasks()
    assert changed() == ""
    press_apply(admin_client, admin_client.get(job_url()))
    run_queued_tasks()
    assert changed() == "ab"


@pytest.mark.parametrize(("then", "expected"), [("carry-on", "abc"), ("undo", "")])
def test_a_stopped_job_can_carry_on_or_be_undone(admin_client, then, expected):
    admin_client.post(REPRICE, {"apply": "1"})
    url = job_url()
    work(Backfill.objects.get())
    assert "Stop it first" in admin_client.post(url, {"do": "undo"}).text
    page = admin_client.post(url, {"do": "stop"}, follow=True)
    run_queued_tasks()
    assert "Stopped by admin" in page.text
    assert changed() == "ab"
    admin_client.post(url, {"do": then})
    run_queued_tasks()
    assert changed() == expected
    assert Job.objects.latest("id").counts["updatedCalls"] == (len(expected) or 2)


def test_the_record_downloads_with_each_calls_old_and_new_values(admin_client):
    correct(input=Decimal(30))
    store(call("=1+1", runId="r1"))
    correct(input=Decimal(3))
    response = admin_client.get(job_url(command("reprice", "--apply")["jobId"]), {"download": "record"})
    rows = list(csv.DictReader(response.getvalue().decode().splitlines()))
    assert {row["Call"]: (row["Old cost"], row["New cost"]) for row in rows} == dict.fromkeys(
        ["a", "b", "c", "'=1+1"], ("0.031", "0.004")
    )


def test_a_viewer_may_preview_but_not_apply_or_undo():
    viewer = login("view_call")
    page = viewer.get(REPRICE, {"tenant": "acme"})
    assert "Would update" in page.text
    assert 'name="apply"' not in page.text
    assert viewer.post(REPRICE, {"apply": "1"}).status_code == 403
    url = job_url(command("reprice", "--apply")["jobId"])
    assert viewer.post(url, {"do": "undo"}).status_code == 403
    assert [login().get(REPRICE).status_code, login("view_job").get(url).status_code] == [403, 403]
    assert login("view_call", "change_price").post(url, {"do": "undo"}).status_code == 302


@pytest.mark.parametrize("name", ["reprice", "backfill-costs", "backfill-token-usage"])
def test_each_page_shows_callers_names_as_text(admin_client, name):
    store(call("<b>1", model="<b>2", tenant="<b>3"), call("<b>4", response="streamed", tenant="<b>3"))
    page = admin_client.get(reverse(name), {"tenant": "<b>3"})
    assert "cannot be fixed" in page.text
    assert "<b>" not in page.text


@pytest.mark.parametrize("query", [{"tenant": "nobody"}, {"from": "soon"}, {"model": "x" * 999}])
def test_a_bad_scope_is_explained(admin_client, query):
    assert admin_client.get(REPRICE, query).status_code == 400


def test_an_unknown_job_is_not_found(admin_client):
    assert admin_client.get(job_url(10**30)).status_code == 404


def test_the_list_of_jobs_names_the_tenant_of_a_repricing(admin_client):
    command("reprice", "--tenant", "acme", "--apply")
    assert re.search(r"field-subject[^>]+>acme<", admin_client.get("/admin/usage/job/").text)
