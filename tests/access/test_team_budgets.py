"""What a limited login may do to budgets."""

import pytest
from django.contrib.auth.models import Group

from usage.models import Budget, Tenant, TopUp

pytestmark = pytest.mark.django_db

PAGES = "/admin/usage/budget/"


@pytest.fixture
def editor(team):
    return team("a", "b", edit_budgets=True)


@pytest.fixture
def default(db):
    return Budget.objects.create(period="month", hard_limit=10)


def send(client, method, path, **body):
    return getattr(client, method)(f"/api/budgets{path}", body, content_type="application/json")


def admits(api, dollars, tenant="a"):
    return api.get("/api/budgets/check", tenant=tenant, estimatedCostUsd=dollars).status_code == 200


def test_it_adds_changes_tops_up_and_deletes_its_tenants_budgets(editor, api):
    path = f"/{send(editor, 'post', '', tenant='a', hardLimit=5).json()['id']}"
    assert (admits(api, 5), admits(api, 6)) == (True, False)
    assert send(editor, "patch", path, hardLimit=7).status_code == 200
    top_up = send(editor, "post", f"{path}/top-ups", amount=1).json()
    assert (admits(api, 8), admits(api, 9)) == (True, False)
    assert send(editor, "delete", f"{path}/top-ups/{top_up['id']}").status_code == 204
    assert send(editor, "delete", path).status_code == 204
    assert not Budget.objects.exists()


def test_without_the_right_it_only_looks(team):
    viewer = team("a")
    budget = Budget.objects.create(tenant=Tenant.objects.get(), hard_limit=1)
    assert viewer.get(f"{PAGES}{budget.pk}/change/").status_code == 200
    assert send(viewer, "patch", f"/{budget.pk}", hardLimit=2).status_code == 403
    assert viewer.post(f"/admin/budgets/{budget.pk}/top-up/", {"amount": 1}).status_code == 403


def test_the_right_holds_for_the_groups_own_tenants_though_the_login_sees_all(editor):
    editor.user.groups.add(Group.objects.get(name="Viewer"))
    others = Budget.objects.create(tenant=Tenant.objects.create(slug="c"), hard_limit=1)
    assert editor.get(f"/api/budgets/{others.pk}").status_code == 200
    assert send(editor, "patch", f"/{others.pk}", hardLimit=2).status_code == 404
    assert editor.post(f"{PAGES}{others.pk}/change/", {"hard_limit": 2}).status_code == 403
    assert editor.post(f"{PAGES}{others.pk}/delete/", {"post": "yes"}).status_code == 403
    editor.post(PAGES, {"action": "delete_selected", "_selected_action": [others.pk], "post": "yes"})
    assert Budget.objects.get().hard_limit == 1


@pytest.mark.parametrize("terms", [{}, {"shared": True}, {"costCenter": "x"}, {"tenant": "*"}, {"tenant": "new"}])
def test_it_can_make_no_budget_that_is_not_its_tenants(editor, terms):
    assert send(editor, "post", "", hardLimit=1, **terms).status_code == 403
    assert (Budget.objects.count(), Tenant.objects.count()) == (0, 2)


def test_it_can_neither_change_nor_top_up_a_default(editor, default):
    assert send(editor, "patch", f"/{default.pk}", tenant="a").status_code == 403
    assert send(editor, "delete", f"/{default.pk}").status_code == 403
    assert send(editor, "post", f"/{default.pk}/top-ups", amount=1, tenant="a").status_code == 403
    assert editor.post(f"/admin/budgets/{default.pk}/top-up/", {"amount": 1, "tenant": "a"}).status_code == 403
    assert not TopUp.objects.exists()


def test_a_limit_above_the_default_is_refused_with_the_reason(editor, default):
    reply = send(editor, "post", "", tenant="a", hardLimit=11)
    assert (reply.status_code, reply.json()["detail"]) == (
        403,
        "The default monthly USD budget stops these calls at $10.00. Only an administrator can give a tenant more.",
    )
    form = {"tenant": Tenant.objects.get(slug="a").pk, "hard_limit": 11, "period": "month", "unit": "usd"}
    assert "Only an administrator" in editor.post(f"{PAGES}add/", form).text


@pytest.mark.parametrize(
    "terms",
    [
        {"softLimit": 5},
        {"period": "year", "hardLimit": 99},
        {"unit": "tokens", "hardLimit": 99, "keepsDefaults": False},
    ],
)
def test_no_other_budget_of_its_own_lifts_the_default(editor, default, api, terms):
    reply = send(editor, "post", "", tenant="a", **terms).json()
    assert reply["warnings"] == ["The default monthly USD budget of $10.00 still covers a as well."]
    assert (admits(api, 10), admits(api, 11)) == (True, False)


def test_nor_does_a_second_step(editor, default, api):
    path = f"/{send(editor, 'post', '', tenant='a', hardLimit=5).json()['id']}"
    assert send(editor, "patch", path, hardLimit=50).status_code == 403
    assert send(editor, "patch", path, keepsDefaults=False).json()["keepsDefaults"] is True
    assert send(editor, "post", f"{path}/top-ups", amount=50).status_code == 201
    assert (admits(api, 10), admits(api, 11)) == (True, False)


def test_nor_does_a_budget_that_was_made_before_the_default(editor, api):
    form = {"tenant": Tenant.objects.get(slug="a").pk, "hard_limit": 99, "period": "month", "unit": "usd"}
    assert editor.post(f"{PAGES}add/", form).status_code == 302
    Budget.objects.create(period="month", hard_limit=10)
    assert not admits(api, 11)


def test_a_budget_that_an_administrator_gave_stays_in_place_of_the_default(editor, default, api):
    path = f"/{api.post('/api/budgets', {'tenant': 'a', 'hardLimit': 50}).body['id']}"
    assert send(editor, "patch", path, hardLimit=60).status_code == 200
    assert admits(api, 60)
    assert send(editor, "patch", path, tenant="b").status_code == 403
    assert send(editor, "patch", path, tenant="b", period="year").status_code == 200
    assert not admits(api, 11, "b")


def test_an_administrator_can_let_a_teams_budget_replace_the_default(editor, default, api):
    path = f"/api/budgets/{send(editor, 'post', '', tenant='a', hardLimit=5).json()['id']}"
    api.send("PATCH", path, {"hardLimit": 50, "keepsDefaults": False})
    assert admits(api, 50)
