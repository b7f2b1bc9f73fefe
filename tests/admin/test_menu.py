import re

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from tests.admin.walking import Page, menu_items
from tests.helpers import call, store
from usage.models import Budget, Job, Tenant

pytestmark = pytest.mark.django_db

SPEND = ["Dashboard", "Explore", "Tenants", "End users", "Skills", "Cases", "Runs", "Calls", "Investigate"]
CONNECTIONS = ["Connect", "Import a file", "API keys", "Langfuse projects"]


@pytest.fixture
def tenant():
    store(call("a", tenant="acme", userId="ann", skillId="triage", caseId="c"))
    tenant = Tenant.objects.get()
    Budget.objects.create(tenant=tenant, period="month", unit="usd", hard_limit=2)
    Job.objects.create(kind="import", parameters={"files": ["calls.csv"]}, status="succeeded")
    return tenant


def entries(client):
    return {item["title"]: item["link"] for item in menu_items(client.get("/admin/"))}


def tabs(response):
    """The links that are drawn, by their text."""
    row = re.search(r'<nav class="ct-tabs".*?</nav>', response.text, re.DOTALL)
    return {text: link for link, text in re.findall(r'<a href="(.*?)".*?>(.*?)</a>', row[0])} if row else {}


def test_an_administrator_has_every_entry(login, tenant):
    assert list(entries(login("Administrator"))) == [
        *SPEND,
        *("Budgets", "Alerts", "Prices", "Corrections", "Statements", "Bills"),
        *CONNECTIONS,
        *("Jobs", "Logins", "Time zone", "Status"),
    ]


def test_a_viewer_has_neither_corrections_nor_empty_lists(login, tenant):
    assert list(entries(login("Viewer"))) == [*SPEND, "Budgets", "Alerts", "Prices", "Statements", "Connect", "Jobs"]


def test_an_empty_installation_lists_the_ways_to_add_something(login):
    assert list(entries(login("Administrator"))) == [
        *("Dashboard", "Tenants", "Budgets", "Alerts", "Prices", "Corrections", "Bills"),
        *CONNECTIONS,
        *("Logins", "Time zone", "Status"),
    ]
    assert list(entries(login("Viewer"))) == ["Dashboard", "Budgets", "Prices", "Connect"]


@pytest.mark.parametrize(("label", "title"), [("userId", "End users"), ("skillId", "Skills"), ("caseId", "Cases")])
def test_a_labels_page_is_listed_from_the_first_call_that_has_one(admin_client, label, title):
    unlabelled = dict.fromkeys(("userId", "skillId", "caseId"))
    store(call("a", tenant="acme", **unlabelled), call("b", tenant="globex", **unlabelled))
    before = entries(admin_client)
    store(call("c", tenant="globex", **unlabelled | {label: "x"}))
    assert entries(admin_client).keys() - before.keys() == {title}


def test_the_menu_shows_only_what_the_login_may_open(login, tenant):
    assert list(entries(login())) == ["Dashboard"]
    assert list(entries(login("view_budget"))) == ["Dashboard", "Budgets"]


def test_an_entry_leads_to_the_first_tab_that_the_login_may_open(login):
    client = login("view_price", "view_provider")
    assert entries(client)["Prices"] == "/admin/usage/price/"
    assert list(tabs(client.get("/admin/usage/price/"))) == ["Prices", "Price history", "Providers"]


@pytest.mark.parametrize(
    ("address", "entry", "tab"),
    [
        ("/admin/", "Dashboard", None),
        ("/admin/retries/", "Investigate", "Retries"),
        ("/admin/usage/channel/add/", "Alerts", "Channels"),
        ("/admin/usage/price/add/", "Prices", "Prices"),
        ("/admin/price-history/", "Prices", "Price history"),
        ("/admin/auth/group/{group}/change/", "Logins", "Groups"),
        ("/admin/usage/delivery/", "Alerts", "Deliveries"),
        ("/admin/merge-tenants/", "Tenants", None),
    ],
)
def test_a_page_marks_its_entry_and_its_tab(login, tenant, address, entry, tab):
    client = login("Administrator")
    response = client.get(address.format(group=client.user.groups.get().pk))
    assert [item["title"] for item in menu_items(response) if item["active"]] == [entry]
    assert re.findall(r'aria-current="page">(.*?)</a>', response.text) == ([tab] if tab else [])


def test_the_tabs_of_investigate_carry_the_tenant_and_period(admin_client, tenant):
    links = tabs(admin_client.get("/admin/explain/?tenant=acme&period=7d"))
    assert list(links) == ["Why spend changed", "Anomalies", "Caching", "Retries", "Try another model"]
    for link in links.values():
        assert link.endswith("/?tenant=acme&amp;period=7d")
        assert tabs(admin_client.get(link.replace("&amp;", "&"))) == links


def test_the_menu_asks_once_and_reads_no_calls(login, tenant):
    client = login("Viewer")
    with CaptureQueriesContext(connection) as queries:
        client.get("/admin/usage/provider/")
    (check,) = (query["sql"] for query in queries if "EXISTS" in query["sql"])
    assert '"usage_call"' not in check


def test_an_act_is_offered_on_its_object_to_those_who_may_do_it(login, tenant):
    job = Job.objects.get().pk
    acts = {
        "/admin/merge-tenants/?tenant=acme": f"/admin/usage/tenant/{tenant.pk}/change/",
        "/admin/delete-calls/?tenant=acme": f"/admin/usage/tenant/{tenant.pk}/change/",
        f"/admin/undo-import/?job={job}": f"/admin/usage/job/{job}/change/",
        "/admin/erase-user/": "/admin/users/",
    }
    administrator, viewer = login("Administrator"), login("Viewer")
    for act, address in acts.items():
        assert act in Page(administrator, address).links
        assert act not in Page(viewer, address).links


def test_an_end_users_page_previews_the_erasure_without_the_id_in_an_address(login, tenant):
    client, address = login("Administrator"), "/admin/users/?tenant=acme&user=ann"
    form = re.search(r'<form method="post" action="/admin/erase-user/">.*?</form>', client.get(address).text, re.DOTALL)
    preview = client.post("/admin/erase-user/", dict(re.findall(r'name="(.*?)" value="(.*?)"', form[0])))
    assert preview.context["form"].cleaned_data == {"user": "ann", "tenant": tenant}
    assert "Nothing has changed yet" in preview.text
    assert "Erase this user" not in login("Viewer").get(address).text
    assert "Erase this user" not in client.get("/admin/users/?user=(none)").text


def test_a_user_can_be_erased_while_end_users_is_not_listed(login):
    assert entries(login("Administrator"))["Corrections"] == "/admin/erase-user/"


def test_people_who_sign_in_are_logins(login):
    client = login("Administrator")
    assert client.get("/admin/auth/user/").context["title"] == "Select login to change"
    assert client.get("/admin/auth/user/add/").context["title"] == "Add login"
