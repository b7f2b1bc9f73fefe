from decimal import Decimal

import pytest
from django.contrib.auth.models import Group, Permission
from django.core.management import CommandError, call_command

from backfill import jobs
from backfill.rewrites.merge import Merge
from backfill.worker import work_to_end
from tests.access.company import member_of
from tests.admin.walking import menu_items
from tests.helpers import add_price, call, exact, store
from usage.alerts.raising import raise_alert
from usage.models import Alert, GroupAccess, Tenant

pytestmark = pytest.mark.django_db

SPEND = "/api/reports/spend?groupBy=tenant&period=2026-11"
GROUPS = "/admin/auth/group/"


@pytest.fixture(autouse=True)
def tenants(db):
    """Each has spent a dollar more than the one before."""
    add_price(input="1", output="0")
    store(*(call(slug, number * 10**6, tenant=slug) for number, slug in enumerate(("a", "b", "c"), 1)))


def seen(client):
    reply = client.get(SPEND)
    if reply.status_code == 403:
        return "nothing"
    return {row["tenant"]: row["costUsd"] for row in exact(reply.content)["rows"]}


def group(*arguments):
    call_command("create_group", *arguments)
    return Group.objects.get(name=arguments[0])


def test_all_tenants_means_all_of_the_logins_own(team):
    client = team("a", "c")
    assert seen(client) == {"a": 1, "c": 3}
    page = client.get("/admin/?period=2026-11")
    assert page.context["overview"].total.now.cost_usd == 4
    assert page.context["selection"].slugs == ["a", "c"]


def test_a_cost_centre_gives_whichever_tenants_are_in_it_now(team):
    client = team("a", centres=["lab"])
    Tenant.objects.filter(slug="b").update(cost_center="lab")
    assert seen(client) == {"a": 1, "b": 2}
    Tenant.objects.filter(slug="b").update(cost_center="")
    assert seen(client) == {"a": 1}


def test_leaving_a_group_never_widens_what_a_login_sees():
    first, second = group("first", "--tenant", "a"), group("second", "--tenant", "b")
    client = member_of(first, second)
    assert seen(client) == {"a": 1, "b": 2}
    client.user.groups.remove(first)
    assert seen(client) == {"b": 2}
    client.user.groups.remove(second)
    assert seen(client) == "nothing"


def test_a_group_that_is_not_limited_and_a_logins_own_permissions_see_all(team):
    viewer, own = team("a"), team("b")
    viewer.user.groups.add(Group.objects.get(name="Viewer"))
    own.user.user_permissions.add(Permission.objects.get(codename="view_call"))
    assert seen(viewer) == seen(own) == {"a": 1, "b": 2, "c": 3}
    assert [row["slug"] for row in own.get("/api/tenants").json()["results"]] == ["b"]


def test_a_group_that_is_left_with_no_tenant_sees_nothing(team):
    client = team("unused")
    Tenant.objects.get(slug="unused").delete()
    assert seen(client) == "nothing"
    assert client.get("/admin/usage/call/").status_code == 403
    assert "cannot see spend" in client.get("/admin/").text


def test_a_login_that_sees_nothing_is_told_whom_to_ask(admin_user):
    admin_user.email = "finops@example.com"
    admin_user.save()
    assert "mailto:finops@example.com" in member_of().get("/admin/").text


def test_the_menu_has_only_what_the_login_can_open(team):
    titles = [item["title"] for item in menu_items(team("a").get("/admin/"))]
    assert titles == [
        *(
            "Dashboard",
            "Explore",
            "Tenants",
            "Runs",
            "Calls",
            "Investigate",
            "Budgets",
            "Alerts",
            "Prices",
            "Statements",
        )
    ]


def test_a_group_that_may_acknowledge_does_so_for_its_own_tenants_only():
    acting = group("acting", "--tenant", "a")
    acting.permissions.add(Permission.objects.get(codename="change_alert"))
    for tenant in Tenant.objects.all():
        raise_alert("tenantSpike", "warning", tenant.id, "A spike.", cause="today")
    chosen = {"action": "acknowledge", "_selected_action": list(Alert.objects.values_list("id", flat=True))}
    member_of(acting, Group.objects.get(name="Viewer")).post("/admin/usage/alert/", chosen)
    assert [alert.tenant.slug for alert in Alert.objects.exclude(acknowledged_at=None)] == ["a"]


def test_a_merge_takes_a_group_along_and_its_preview_says_who_sees_more(team):
    Tenant.objects.filter(slug="a").update(cost_center="lab")
    old, new, by_centre = team("a"), team("b"), team("c", centres=["lab"])
    names = [client.user.groups.get().name for client in (old, new, by_centre)]
    assert [warning for warning in Merge.of("a", "b").warnings() if "groups" in warning] == [
        f"These groups of logins will also see all that b has: {names[0]}.",
        f"These groups of logins will also see all that a has: {names[1]}.",
        f"These groups of logins will no longer see the calls of a, which leave its cost centre: {names[2]}.",
    ]
    work_to_end(jobs.start_rewrite(Merge.of("a", "b"), "test"))
    assert [seen(old), seen(new), seen(by_centre)] == [{"b": 3}, {"b": 3}, {"c": 3}]
    assert old.get("/admin/?tenant=a&period=2026-11").context["overview"].total.now.cost_usd == Decimal(3)


def test_the_command_says_what_it_made(capsys):
    call_command("create_group", "x", "--tenant", "a", "--tenant", "typo", "--cost-center", "lab", "--json")
    assert exact(capsys.readouterr().out) == {
        "name": "x",
        "limited": True,
        "tenants": ["a", "typo"],
        "costCenters": ["lab"],
        "editBudgets": False,
        "oidcGroup": None,
        "warnings": ["There was no tenant 'typo', so it was created.", "No tenant has the cost centre 'lab' yet."],
    }


def test_the_command_a_second_time_replaces_the_tenants_and_rights_and_keeps_the_members():
    client = member_of(group("x", "--tenant", "a", "--edit-budgets", "--oidc-group", "eng"))
    again = group("x", "--tenant", "b")
    assert seen(client) == {"b": 2}
    assert client.get("/admin/usage/budget/add/").status_code == 403
    assert again.access.oidc_group == "eng"
    assert group("x", "--oidc-group", "sales").access.oidc_group == "sales"
    assert seen(client) == {"b": 2}


def test_a_new_group_with_no_tenant_sees_nothing_and_says_so(capsys):
    assert seen(member_of(group("x", "--oidc-group", "eng"))) == "nothing"
    assert "see nothing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["Viewer", "--tenant", "new"], "its members see every tenant"),
        ([" "], "name: is required"),
        (["x", "--cost-center", " "], "cost-center: is required"),
        (["x", "--tenant", "a/b"], "tenant: 'a/b' cannot be part of a URL"),
    ],
)
def test_the_command_refuses_bad_input_and_changes_nothing(arguments, cause):
    with pytest.raises(CommandError, match=cause):
        call_command("create_group", *arguments)
    assert (GroupAccess.objects.count(), Tenant.objects.count()) == (0, 3)


def ids(*slugs):
    return list(Tenant.objects.filter(slug__in=slugs).values_list("id", flat=True))


def test_a_limited_group_made_in_the_admin_may_view_its_tenants(admin_client):
    Tenant.objects.filter(slug="c").update(cost_center="lab")
    form = {"name": "x", "is_limited": "on", "tenants": ids("a"), "cost_centers": "lab\r\n\r\n", "oidc_group": "eng"}
    assert admin_client.post(f"{GROUPS}add/", form).status_code == 302
    assert seen(member_of(Group.objects.get(name="x"))) == {"a": 1, "c": 3}
    assert "a, the cost centre lab" in admin_client.get(GROUPS).text


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ({"cost_centers": "lab"}, "would see every tenant"),
        ({"is_limited": "on", "permissions": "view_apikey"}, "covers the installation: view API key"),
    ],
)
def test_the_admin_refuses_a_group_that_would_not_do_what_it_seems_to(admin_client, form, cause):
    permissions = Permission.objects.filter(codename=form.get("permissions")).values_list("id", flat=True)
    assert cause in admin_client.post(f"{GROUPS}add/", {**form, "name": "x", "permissions": list(permissions)}).text


def test_a_script_that_knows_nothing_of_limits_cannot_lift_them(admin_client):
    limited = group("x", "--tenant", "a")
    form = {"name": "y", "permissions": list(limited.permissions.values_list("id", flat=True))}
    assert "must say whether it stays so" in admin_client.post(f"{GROUPS}{limited.pk}/change/", form).text
    lifted = admin_client.post(f"{GROUPS}{limited.pk}/change/", {**form, "cost_centers": ""}, follow=True)
    assert "its members see every tenant" in lifted.text
    assert seen(member_of(limited)) == {"a": 1, "b": 2, "c": 3}


def test_a_ready_made_group_can_name_a_group_of_the_providers(admin_client):
    viewer = Group.objects.get(name="Viewer")
    admin_client.post(f"/admin/groups/{viewer.pk}/provider/", {"oidc_group": "finance"})
    assert 'value="finance"' in admin_client.get(f"{GROUPS}{viewer.pk}/change/").text
    assert group("Viewer", "--oidc-group", "everyone").access.oidc_group == "everyone"
    assert seen(member_of(viewer)) == {"a": 1, "b": 2, "c": 3}


def test_the_list_of_calls_pages_through_several_tenants_newest_first(team):
    store(*(call(f"n{hour}", tenant="abc"[hour % 3], calledAt=f"2026-11-03T{hour:02}:00") for hour in range(9)))
    client, url, found = team("a", "c"), "/api/calls?limit=2&from=2026-11-03", []
    while url:
        page = client.get(url).json()
        found, url = found + [each["id"] for each in page["results"]], page["next"]
    assert found == ["n8", "n6", "n5", "n3", "n2", "n0"]
