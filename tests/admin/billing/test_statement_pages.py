import pytest

from tests.billing.spending import add_dollar_price, spend, statement
from usage.models import ClosedStatement, Tenant

pytestmark = pytest.mark.django_db

PAGE = "/admin/statements/tenant/?tenant=acme&month=2026-10"
CLOSE = "/admin/statements/close/?month=2026-10"
NO_BUDGETS = {"budgets-TOTAL_FORMS": "0", "budgets-INITIAL_FORMS": "0"}


@pytest.fixture(autouse=True)
def october(db):
    add_dollar_price()
    spend("a", "2026-10-01", "10")
    spend("b", "2026-10-01", "1", tenant="globex", model="new")


def test_a_markup_is_set_on_the_tenants_page_and_has_a_history(admin_client):
    tenant = Tenant.objects.get(slug="acme")
    address = f"/admin/usage/tenant/{tenant.pk}/change/"
    assert "Must be between" in admin_client.post(address, {"markup_percent": "5000", **NO_BUDGETS}).text
    admin_client.post(address, {"markup_percent": "12.5%", **NO_BUDGETS})
    assert "$11.25" in admin_client.get(PAGE).text
    assert [(row.markup_percent, row.history_user.username) for row in tenant.history.all()] == [(12.5, "admin")]


def test_closing_warns_of_unpriced_calls_first(admin_client):
    assert "1 unpriced call would not be charged for" in admin_client.get("/admin/statements/?month=2026-10").text
    assert "Nothing was closed" in admin_client.post(CLOSE, follow=True).text
    assert not ClosedStatement.objects.exists()
    assert "UTC by admin" in admin_client.post(f"{CLOSE}&tenant=acme", follow=True).text
    assert not statement("2026-10", "globex").is_closed
    admin_client.post(CLOSE, {"allow_unpriced": "on"})
    assert statement("2026-10", "globex").is_closed


def test_a_viewer_reads_statements_and_cannot_close_them(login):
    viewer = login("Viewer")
    assert "An administrator can close it" in viewer.get(PAGE).text
    assert viewer.post(f"{CLOSE}&tenant=acme").status_code == 403
    assert login("view_call").get(PAGE).status_code == 403
    assert login("Administrator").post(f"{CLOSE}&tenant=acme").status_code == 302
