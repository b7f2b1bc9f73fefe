import csv
import html
import re
from decimal import Decimal

import pytest
from django.contrib.admin.models import LogEntry
from django.contrib.auth.models import Permission
from django.urls import reverse

from tests.helpers import call, store
from tests.langfuse.standin import PUBLIC_KEY, SECRET_KEY, Reply, ago
from tests.langfuse.syncing import add_project, change, stored_ids, sync, work_off_queue
from usage.admin.spend import cases
from usage.models import Case, Job, LangfuseProject

PROJECTS, CASES, JOBS = (f"/admin/usage/{name}/" for name in ("langfuseproject", "case", "job"))


def page_of(project):
    return f"{PROJECTS}{project.pk}/change/"


def form(server, **changes):
    fields = {"name": "Clinic", "host": server.url, "public_key": PUBLIC_KEY, "default_tenant": "default"}
    return {**fields, "api": "auto", "enabled": "on", "_save": "Save", **changes}


def text(response):
    assert response.status_code == 200
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", response.text)).split())


def rows(client, url, table, **query):
    return list(csv.reader(client.get(url, {"download": table, **query}).content.decode("utf-8-sig").splitlines()))[1:]


def test_two_keys_are_pasted_and_the_secret_never_comes_back(admin_client, server):
    server.add("g1")
    pages = [admin_client.post(f"{PROJECTS}add/", form(server, new_secret=SECRET_KEY, name=""))]
    pages.append(admin_client.post(f"{PROJECTS}add/", form(server, public_key=SECRET_KEY, new_secret=PUBLIC_KEY)))
    pages.append(admin_client.post(f"{PROJECTS}add/", form(server, new_secret=SECRET_KEY), follow=True))
    project = LangfuseProject.objects.get()
    pages.append(admin_client.post(page_of(project), form(server, default_tenant="acme"), follow=True))
    pages.append(admin_client.post(reverse("langfuse-test", args=[project.pk]), follow=True))
    assert "The keys work, through the v2 API" in text(pages[-1])
    assert stored_ids() == []
    pages.append(admin_client.post(reverse("langfuse-sync", args=[project.pk]), follow=True))
    assert "Queued" in text(pages[-1])
    work_off_queue()
    assert stored_ids() == ["g1"]
    pages += [admin_client.get(url) for url in (PROJECTS, page_of(project), f"{PROJECTS}{project.pk}/history/", JOBS)]
    assert all(page.status_code == 200 and SECRET_KEY not in page.text for page in pages)
    assert SECRET_KEY not in str(list(LogEntry.objects.values()))
    assert admin_client.get(PROJECTS, {"secret_key__startswith": "sk"}).status_code == 400


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"host": "http://127.0.0.1:1"}, "Enter the secret key again"),
        ({"host": "http://me:pw@127.0.0.1"}, "address alone"),
        ({"host": "127.0.0.1"}, "address alone"),
        ({"default_tenant": "a/b"}, "cannot be part of a URL"),
        ({"name": "Environment"}, "That name is kept"),
    ],
)
def test_a_bad_setting_is_refused(admin_client, server, project, changes, error):
    assert error in text(admin_client.post(page_of(project), form(server, **changes)))


def test_a_failed_connection_test_says_why_at_once(admin_client, server, project):
    server.fail_next(Reply(503))
    action = {"action": "test_connection", "_selected_action": project.pk}
    assert "answered 503" in text(admin_client.post(PROJECTS, action, follow=True))
    assert len(server.requests) == 1


def test_the_environments_project_takes_rules_but_no_keys(admin_client, server, monkeypatch):
    for name, value in server.env.items():
        monkeypatch.setenv(name, value)
    assert "Environment" in text(admin_client.get(PROJECTS))
    project = LangfuseProject.objects.get()
    assert SECRET_KEY not in admin_client.get(page_of(project)).text
    admin_client.post(page_of(project), form(server, host="http://127.0.0.1:1", new_secret="x", tenant_tag_prefix="t:"))
    project.refresh_from_db()
    assert (project.host, project.secret_key, project.tenant_tag_prefix) == (server.url, "", "t:")


def test_the_projects_page_shows_freshness_missing_cases_and_cost_differences(admin_client, server, project):
    server.add("within 1%", sessionId="c", costDetails={"total": 0.001515})
    server.add("dearer", sessionId="c", model="claude-haiku-4-5", costDetails={"total": 0.003})
    server.add("they have no price", sessionId="c", model="claude-haiku-4-5")
    server.add("we have no price", model="house-model", costDetails={"total": 9})
    sync(project)
    store(call("not Langfuse's", calledAt=ago(hours=1).isoformat()))
    shown = text(admin_client.get(page_of(project)))
    assert all(words in shown for words in ("Up to date", "no case 25.0% 1 of 4", "propagate_attributes(session_id="))
    ((model, *figures),) = rows(admin_client, page_of(project), "differences")
    assert (model, *map(Decimal, figures)) == ("claude-haiku-4-5", 1, Decimal("0.0015"), Decimal("0.003"), 1)
    change(project, watermark=ago(hours=5, minutes=1))
    sync(add_project(server, "Again"))
    shown = text(admin_client.get(page_of(project)))
    assert all(words in shown for words in ("Behind", "5 hours", "also set up as Again"))


def test_a_range_is_synced_from_the_projects_page(admin_client, server, project):
    server.add("old", ago(days=400))
    url = reverse("langfuse-sync", args=[project.pk])
    assert "From: 'x' is not" in text(admin_client.post(url, {"from": "x"}, follow=True))
    admin_client.post(url, {"from": ago(days=401).date(), "to": ago(days=399).date()})
    work_off_queue()
    assert stored_ids() == ["old"]


def test_a_viewer_can_neither_test_nor_sync(client, django_user_model, server, project):
    viewer = django_user_model.objects.create(username="viewer", is_staff=True)
    viewer.user_permissions.set(Permission.objects.filter(codename="view_langfuseproject"))
    client.force_login(viewer)
    shown = text(client.get(page_of(project)))
    assert not any(words in shown for words in ("Sync now", "Secret key", "Latest syncs", "no case"))
    refused = [client.post(reverse(name, args=[project.pk])) for name in ("langfuse-test", "langfuse-sync")]
    assert {response.status_code for response in [*refused, client.get(CASES), client.get(JOBS)]} == {403}
    assert (server.requests, Job.objects.count()) == ([], 0)


def test_jobs_of_every_kind_are_listed_and_a_backfill_leads_to_its_own_page(admin_client, server, project, api):
    server.add("<b>bad</b>", usageDetails={"input": -1})
    job = sync(project)
    store(call("unpriced"))
    api.post("/api/dashboard/backfill-costs?dryRun=false")
    backfill = Job.objects.exclude(pk=job.pk).get()
    listed = admin_client.get(JOBS)
    assert all(
        words in text(listed) for words in ("Sync Langfuse", "new: 0, updated: 0, rejected: 1", "Backfill costs")
    )
    for response in (listed, admin_client.get(f"{JOBS}{backfill.pk}/change/")):
        assert reverse("backfill-job", args=[backfill.pk]) in response.text
    assert list(admin_client.get(JOBS, {"q": "Clinic"}).context["cl"].result_list) == [job]
    assert (
        "&lt;b&gt;bad&lt;/b&gt;</dt><dd>usageDetails.input: cannot" in admin_client.get(f"{JOBS}{job.pk}/change/").text
    )


@pytest.fixture
def three_cases(server, project):
    for case, calls in {"Émile-1": 1, "case-2": 3, "case-3": 1}.items():
        for number in range(calls):
            server.add(f"{case}-{number}", sessionId=case, userId=f"patient-{calls}", name=f"step-{number % 2}")
    sync(project)


def test_cases_are_listed_dearest_first_page_by_page(admin_client, three_cases, monkeypatch):
    monkeypatch.setattr(cases, "PAGE_SIZE", 1)
    seen, query = [], {}
    while query.get("after") != "":
        context = admin_client.get(CASES, query).context
        seen.append(context["table"].rows[0][0].value)
        query = {"after": context["cheaper"]}
    assert (seen[0], sorted(seen[1:])) == ("case-2", ["case-3", "Émile-1"])
    assert {admin_client.get(CASES, {name: "x"}).status_code for name in ("after", "from", "tenant")} == {400}


@pytest.mark.parametrize(
    ("query", "found"),
    [({"q": "CASE"}, 2), ({"q": "Émile"}, 1), ({"q": "patient-3"}, 1), ({"q": "%"}, 0), ({"to": "2020-01-01"}, 0)],
)
def test_cases_are_searched(admin_client, three_cases, query, found):
    assert len(rows(admin_client, CASES, "cases", **query)) == found


def test_a_case_leads_down_to_its_calls(admin_client, three_cases):
    url = f"{CASES}{Case.objects.get(case_id='case-2').pk}/change/"
    steps = [(step, Decimal(cost)) for step, _, _, cost, _ in rows(admin_client, url, "by-step")]
    assert steps == [("step-0", Decimal("0.003")), ("step-1", Decimal("0.0015"))]
    links = re.findall(r'href="(/admin/usage/call/\d+/change/)"', admin_client.get(url).text)
    assert len(links) == 3
    assert "case-2" in text(admin_client.get(links[0]))
