import pytest
from django.urls import reverse

from backfill.rewrites.erasure import Erasure
from tests.backfill.helpers import command, run_queued_tasks
from tests.helpers import Api, call, store
from tests.history.helpers import OLD, begin, call_ids, report, tables_holding
from usage.models import Call, Job

pytestmark = pytest.mark.usefixtures("priced")


def apply(client, preview, **fields):
    """Press Apply, let the worker do the job, and return the page that the browser then shows."""
    answer = client.post(preview.request["PATH_INFO"], {**fields, "seen": preview.context["seen"], "apply": "1"})
    run_queued_tasks()
    return client.get(answer.url) if answer.status_code == 302 else answer


def test_an_import_is_undone_from_its_jobs_page(admin_client):
    job = Job.objects.create(kind="import", status="succeeded", parameters={"files": ["november.csv"]})
    report("api", "a", job=job)
    address = f"/admin/undo-import/?job={job.pk}"
    assert address in admin_client.get(reverse("admin:usage_job_change", args=[job.pk])).text
    preview = admin_client.get(address)
    assert "Would remove 1 call ($0.004)." in preview.text
    assert "november.csv" in preview.text
    assert "Removed 1 call ($0.004)." in apply(admin_client, preview, job=job.pk).text
    assert call_ids() == []


@pytest.mark.parametrize(
    ("page", "fields", "left"),
    [
        ("delete-calls", {"tenant": "acme", "from": "2026-11-01"}, ["old"]),
        ("merge-tenants", {"tenant": "globex", "into": "acme"}, ["new", "old", "other"]),
        ("prune", {"before": "2026-11-01"}, ["new"]),
    ],
)
def test_a_page_previews_and_then_applies_but_only_for_an_administrator(login, page, fields, left):
    store(call("old", calledAt=OLD), call("new"), call("other", tenant="globex"))
    administrator = login("Administrator")
    preview = administrator.get(reverse(page), fields)
    assert "1 call ($0.004)" in preview.text
    assert "Once applied, it cannot be undone." in preview.text
    assert apply(login("Pricing editor"), preview, **fields).status_code == 403
    assert (call_ids(), Job.objects.count()) == (["new", "old"], 0)
    assert "Succeeded" in apply(administrator, preview, **fields).text
    assert call_ids() == left


def test_erasing_in_the_admin_leaves_the_id_in_no_address_or_table(admin_client):
    store(call("a", userId="alice@example.org"))
    assert (
        'method="get"'
        not in admin_client.get("/admin/erase-user/").text.partition("ct-page")[2].partition("Preview")[0]
    )
    preview = admin_client.post("/admin/erase-user/", {"user": "alice@example.org"})
    assert Call.objects.get().user_id
    assert "Erased the id from 1 call" in apply(admin_client, preview, user="alice@example.org").text
    assert tables_holding("alice") == []


def test_a_merge_that_would_widen_a_key_made_since_the_preview_is_shown_again(admin_client, login):
    store(call("a"), call("b", tenant="globex"))
    fields = {"tenant": "globex", "into": "acme"}
    preview = admin_client.get("/admin/merge-tenants/", fields)
    prefix = Api("read", "globex").key.prefix
    again = apply(admin_client, preview, **fields)
    assert (prefix in again.text, call_ids()) == (True, ["a"])
    job_page = apply(admin_client, again, **fields)
    assert (prefix in job_page.text, call_ids()) == (True, ["a", "b"])
    assert prefix not in login("Viewer").get(job_page.request["PATH_INFO"]).text


def test_bad_input_is_named_beside_the_form(admin_client):
    store(call("a"))
    page = admin_client.get("/admin/delete-calls/", {"tenant": "acme", "from": "2026-11-03", "to": "2026-11-01"})
    assert (page.status_code, "is before from" in page.text, "Apply" in page.text) == (400, True, False)


def test_a_job_has_one_page_and_that_has_its_undo(admin_client, priced):
    store(call("a"))
    priced.input = 4
    priced.save()
    job_id = command("reprice", "--apply")["jobId"]
    page = admin_client.get(reverse("admin:usage_job_change", args=[job_id]), follow=True)
    assert page.redirect_chain == [(reverse("backfill-job", args=[job_id]), 302)]
    assert 'value="undo"' in page.text


def test_a_tenants_page_leads_to_a_rename_after_which_old_links_still_work(admin_client, api):
    store(call("a"))
    address = "/admin/merge-tenants/?tenant=acme"
    assert address in admin_client.get(reverse("admin:usage_tenant_change", args=[Call.objects.get().tenant_id])).text
    assert 'value="acme" selected' in admin_client.get(address).text
    fields = {"tenant": "acme", "into": "acme-corp"}
    assert "Renamed" in apply(admin_client, admin_client.get("/admin/merge-tenants/", fields), **fields).text
    assert admin_client.get("/admin/", {"tenant": "acme"}).context["selection"].tenant.slug == "acme-corp"
    assert "is now 'acme-corp'" in api.get("/api/workspaces/acme/token-usage/summary").body["detail"]


def test_a_job_that_was_stopped_does_not_claim_to_have_done_it_all(admin_client):
    store(*(call(id, userId="alice") for id in "abc"))
    address = reverse("backfill-job", args=[begin(Erasure.of("alice")).pk])
    page = admin_client.post(address, {"do": "stop"}, follow=True)
    assert "It did not finish, and has dealt with 2 calls ($0.008)." in page.text
