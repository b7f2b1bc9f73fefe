from contextlib import closing

import pytest

from tests.billing.providers import KEY, Provider
from tests.billing.spending import add_dollar_price, spend
from usage.billing.tasks import sync_account
from usage.models import Bill, BillingAccount, Invoice, Job
from usage.period import today

pytestmark = pytest.mark.django_db

ACCOUNTS = "/admin/usage/billingaccount/"


@pytest.fixture
def provider():
    with closing(Provider("openai")) as provider:
        provider.costs[today()] = [("gpt-4o, input", "12.5")]
        yield provider


def add(client, provider, key=KEY):
    form = {"provider": "openai", "name": "main", "new_key": key, "base_url": provider.url, "enabled": "on", "_save": 1}
    return client.post(f"{ACCOUNTS}add/", form, follow=True)


def test_an_admin_pastes_a_key_tests_it_and_syncs(admin_client, provider):
    assert "The key is required" in add(admin_client, provider, "").text
    assert "Test the key" in add(admin_client, provider, "wrong").text
    number = BillingAccount.objects.get().pk
    test = f"/admin/billing-accounts/{number}/test/"
    assert "answered 401" in admin_client.post(test, follow=True).text

    form = {"name": "main", "base_url": provider.url, "enabled": "on"}
    admin_client.post(f"{ACCOUNTS}{number}/change/", form | {"new_key": KEY})
    admin_client.post(f"{ACCOUNTS}{number}/change/", form | {"name": "renamed"})
    page = admin_client.post(test, follow=True).text
    assert ("billed at $12.50" in page, KEY in page, Bill.objects.exists()) == (True, False, False)
    assert "Replaced the admin key" in admin_client.get(f"{ACCOUNTS}{number}/history/").text

    admin_client.post(f"/admin/billing-accounts/{number}/sync/")
    sync_account(Job.objects.get().pk)
    assert "+$12.50" in admin_client.get("/admin/reconciliation/").text


def test_the_stored_key_never_follows_a_new_base_url_even_by_a_revert(admin_client, provider):
    add(admin_client, provider)
    account, moved = BillingAccount.objects.get(), f"{provider.url}/proxy"
    change = f"{ACCOUNTS}{account.pk}/change/"
    assert "must be entered again" in admin_client.post(change, {"name": "main", "base_url": moved}).text
    admin_client.post(change, {"name": "main", "base_url": moved, "new_key": "second"})
    revert = f"{ACCOUNTS}{account.pk}/history/{account.history.earliest().pk}/"
    assert "must be entered again" in admin_client.post(revert, {"name": "main", "base_url": provider.url}).text
    assert BillingAccount.objects.get().base_url == moved


def test_a_typed_invoice_is_compared_by_month(admin_client):
    add_dollar_price()
    spend("a", "2026-10-05", "10")
    form = {"provider": "acme-ai", "month": "2026-10", "total_usd": "$12.00"}
    admin_client.post("/admin/usage/invoice/add/", form)
    assert "already has an invoice" in admin_client.post("/admin/usage/invoice/add/", form).text
    assert 'value="2026-10"' in admin_client.get(f"/admin/usage/invoice/{Invoice.objects.get().pk}/change/").text
    page = admin_client.get("/admin/reconciliation/").text
    assert ("(invoice)" in page, "Unexplained: +$2.00" in page) == (True, True)


def test_a_deleted_account_comes_back_from_its_history_with_a_new_key(admin_client, provider):
    add(admin_client, provider)
    account = BillingAccount.objects.get()
    revert = f"{ACCOUNTS}{account.pk}/history/{account.history.get().pk}/"
    admin_client.post(f"{ACCOUNTS}{account.pk}/delete/", {"post": "yes"})
    form = {"name": "main", "base_url": provider.url}
    assert "The key is required" in admin_client.post(revert, form).text
    admin_client.post(revert, form | {"new_key": "second"})
    assert BillingAccount.objects.get().admin_key == "second"
