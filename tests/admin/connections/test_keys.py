import pytest
from django.contrib.auth.models import Permission
from django.test import Client

from usage.keys import create_api_key
from usage.models import ApiKey, Tenant

KEYS = "/admin/usage/apikey/"


def status_with(secret):
    return Client().get("/api/calls", headers={"Authorization": f"Bearer {secret}"}).status_code


def test_a_new_key_works_and_is_shown_only_once(admin_client):
    tenant = Tenant.objects.create(slug="acme")
    made = admin_client.post(f"{KEYS}add/", {"name": "app", "scopes": ["ingest", "read"], "tenant": tenant.pk})
    secret, key = made.context["secret"], ApiKey.objects.get()
    assert secret in made.content.decode()
    assert "no-store" in made.headers["Cache-Control"]
    assert (key.scopes, key.tenant, status_with(secret)) == (["ingest", "read"], tenant, 200)
    for url in (KEYS, f"{KEYS}{key.pk}/change/", f"{KEYS}{key.pk}/history/"):
        assert secret not in admin_client.get(url).content.decode()


@pytest.mark.parametrize(("scopes", "message"), [([], "at least one scope"), (["root"], "Select a valid choice")])
def test_a_key_needs_known_scopes(admin_client, scopes, message):
    assert message in admin_client.post(f"{KEYS}add/", {"name": "app", "scopes": scopes}).content.decode()
    assert not ApiKey.objects.exists()


def test_a_revoked_key_is_refused_and_others_go_on(admin_client):
    (key, secret), (_, other) = create_api_key("old", ["read"]), create_api_key("new", ["read"])
    admin_client.post(KEYS, {"action": "revoke", "_selected_action": key.pk})
    assert (status_with(secret), status_with(other)) == (401, 200)
    assert "Revoked." in admin_client.get(f"{KEYS}{key.pk}/history/").content.decode()


def test_only_a_keys_name_can_change(admin_client):
    key, secret = create_api_key("app", ["read"], "acme")
    admin_client.post(f"{KEYS}{key.pk}/change/", {"name": "renamed", "scopes": ["admin"], "tenant": ""})
    assert ApiKey.objects.values_list("name", "scopes", "tenant__slug").get() == ("renamed", ["read"], "acme")
    assert status_with(secret) == 200


def test_a_viewer_neither_makes_nor_revokes_keys(client, django_user_model):
    key, secret = create_api_key("app", ["read"])
    viewer = django_user_model.objects.create_user("viewer", is_staff=True)
    viewer.user_permissions.add(Permission.objects.get(codename="view_apikey"))
    client.force_login(viewer)
    assert client.post(f"{KEYS}add/", {"name": "mine", "scopes": ["admin"]}).status_code == 403
    client.post(KEYS, {"action": "revoke", "_selected_action": key.pk})
    assert status_with(secret) == 200
