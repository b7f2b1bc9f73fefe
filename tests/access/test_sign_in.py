"""Company sign-in, against oidc-provider-mock on loopback."""

import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from datetime import timedelta

import pytest
import requests
import time_machine
from django.contrib.auth.models import Group, User
from django.test import Client
from django.utils import timezone
from playwright.sync_api import expect, sync_playwright

from costtracker import environment
from costtracker.limited_groups import create_group
from tests.admin.browser import CHROMIUM, PATIENCE_MS, log_in, needs_chromium
from tests.helpers import call
from tests.installation import MANAGE, Installation, free_port, wait_for
from usage.models import Identity

pytestmark = pytest.mark.slow

ROOT, MOCKS = MANAGE.parent, "tests/access/.venv"
BUTTON = "Sign in with your company account"


class Provider(ExitStack):
    def __enter__(self):
        subprocess.run(["make", "--silent", f"{MOCKS}/installed", f"PYTHON={sys.executable}"], cwd=ROOT, check=True)
        port = free_port()
        process = self.enter_context(subprocess.Popen([ROOT / MOCKS / "bin/oidc-provider-mock", "--port", str(port)]))
        self.callback(process.kill)
        self.url = f"http://127.0.0.1:{port}"
        wait_for(self._answers)
        return self

    def _answers(self):
        with suppress(requests.ConnectionError):
            return requests.get(f"{self.url}/jwks").ok

    def knows(self, subject, **claims):
        requests.put(f"{self.url}/users/{subject}", json=claims).raise_for_status()


@pytest.fixture(scope="module")
def running():
    with Provider() as provider:
        yield provider


@pytest.fixture
def provider(db, settings, running):
    settings.OIDC = environment.Oidc(running.url, "costtracker", "secret", "groups")
    create_group("A", ["a"], [], False, "team-a")
    create_group("B", ["b"], [], False, None)
    return running


def callback_for(client, subject, start="/oidc/authenticate/"):
    return requests.post(client.get(start).url, {"sub": subject}, allow_redirects=False).headers["Location"]


def signed_in(provider, subject="s-1", **claims):
    provider.knows(subject, **claims)
    client = Client()
    client.landing = client.get(callback_for(client, subject), follow=True)
    return client


def tenants(client):
    reply = client.get("/api/tenants")
    return [row["slug"] for row in reply.json()["results"]] if reply.status_code == 200 else reply.status_code


@pytest.mark.parametrize("claim", [["team-a", "unknown", 7, ""], "team-a"])
def test_a_group_of_the_providers_gives_the_group_that_names_it(provider, claim):
    assert tenants(signed_in(provider, groups=claim)) == ["a"]


def test_equal_names_grant_nothing_and_no_claim_makes_a_superuser(provider):
    client = signed_in(provider, groups=["B", "Administrator", "Viewer", ""], is_superuser=True, roles=["admin"])
    assert tenants(client) == 403
    assert "ask an administrator" in client.landing.text
    assert not User.objects.get().is_superuser


def test_the_claim_can_have_another_name(provider, settings):
    settings.OIDC = settings.OIDC._replace(groups_claim="roles")
    assert tenants(signed_in(provider, groups=["team-a"])) == 403
    assert tenants(signed_in(provider, roles=["team-a"])) == ["a"]


def test_a_ready_made_group_can_be_given_too(provider):
    create_group("Viewer", [], [], False, "finance")
    assert tenants(signed_in(provider, groups=["finance"])) == ["a", "b"]


@pytest.mark.parametrize("later", [{"groups": []}, {}])
def test_each_sign_in_sets_the_providers_groups_again_and_keeps_the_assigned_ones(provider, later):
    first = signed_in(provider, groups=["team-a"])
    User.objects.get().groups.add(Group.objects.get(name="B"))
    assert tenants(first) == ["a", "b"]
    assert tenants(signed_in(provider, **later)) == tenants(first) == ["b"]


def test_a_group_that_was_also_assigned_stays(provider):
    signed_in(provider, groups=["team-a"])
    User.objects.get().groups.add(Group.objects.get(name="A"))
    assert tenants(signed_in(provider)) == ["a"]


def test_a_sign_in_lasts_eight_hours_however_much_it_is_used(provider):
    client, by_password, start = signed_in(provider, groups=["team-a"]), Client(), timezone.now()
    by_password.force_login(User.objects.get())
    with time_machine.travel(start + timedelta(hours=7, minutes=59)):
        assert tenants(client) == tenants(by_password) == ["a"]
    with time_machine.travel(start + timedelta(hours=8, minutes=1)):
        assert (tenants(client), tenants(by_password)) == (401, 403)


def test_a_matching_name_or_email_takes_over_no_login(provider, admin_user):
    claims = {"preferred_username": "Admin", "email": admin_user.email, "email_verified": True}
    clients = [signed_in(provider, subject, **claims) for subject in ("admin", "another")]
    assert [tenants(client) for client in clients] == [403, 403]
    assert [(each.subject, each.user.username) for each in Identity.objects.order_by("user")] == [
        ("admin", "Admin-2"),
        ("another", "Admin-3"),
    ]


def test_a_person_is_known_by_issuer_and_subject_whatever_their_name_becomes(provider, settings):
    signed_in(provider, email="ana@example.com", given_name="A" * 300, family_name="\0")
    signed_in(provider, email="new@example.com")
    with Provider() as other:
        settings.OIDC = settings.OIDC._replace(issuer=other.url)
        signed_in(other, email="ana@example.com")
    assert sorted(User.objects.values_list("username", flat=True)) == ["ana@example.com", "ana@example.com-2"]


def test_a_login_that_was_turned_off_stays_out(provider):
    signed_in(provider, groups=["team-a"])
    User.objects.update(is_active=False)
    client = signed_in(provider, groups=["team-a"])
    assert ("turned off" in client.landing.text, tenants(client)) == (True, 401)


def test_the_admin_shows_what_the_provider_said(provider, admin_client):
    signed_in(provider, groups=["team-a", "<b>unmapped"])
    shown = admin_client.get(f"/admin/auth/user/{Identity.objects.get().pk}/change/").text
    assert f"s-1 at {provider.url}" in shown
    assert "&lt;b&gt;unmapped, team-a" in shown


@pytest.mark.parametrize(
    ("wanted", "reached"),
    [("/admin/explore/", "/admin/explore/"), ("//example.com/", "/admin/"), ("https://example.com/", "/admin/")],
)
def test_it_returns_to_the_page_that_was_asked_for_if_that_is_ours(provider, client, wanted, reached):
    assert client.get(callback_for(client, "s-1", f"/oidc/authenticate/?next={wanted}")).url == reached


def test_an_answer_works_once_and_only_in_the_browser_that_asked(provider, client):
    answer = callback_for(client, "s-1")
    assert "did not start in this browser" in Client().get(answer, follow=True).text
    assert client.get(answer).url == "/admin/"
    client.logout()
    assert "did not start in this browser" in client.get(answer, follow=True).text


def test_words_in_the_url_are_not_shown_as_ours(provider, client):
    shown = client.get("/oidc/callback/?error=x&error_description=Call+555", follow=True).text
    assert ("sign-in failed" in shown, "555" in shown) == (True, False)


def test_it_is_off_until_it_is_set_up(db, client):
    assert BUTTON not in client.get("/admin/login/").text
    assert [client.get(f"/oidc/{step}/").status_code for step in ("authenticate", "callback")] == [404, 404]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["https://id.example.com", "", ""], "needs COSTTRACKER_OIDC_CLIENT_ID and COSTTRACKER_OIDC_CLIENT_SECRET"),
        (["id.example.com", "x", "y"], "COSTTRACKER_OIDC_ISSUER must look like"),
    ],
)
def test_half_a_setup_is_refused(monkeypatch, values, cause):
    for name, value in zip(("ISSUER", "CLIENT_ID", "CLIENT_SECRET"), values, strict=True):
        monkeypatch.setenv(f"COSTTRACKER_OIDC_{name}", value)
    with pytest.raises(environment.SetupError, match=cause):
        environment.oidc()


@pytest.fixture(scope="module")
def company():
    """A real server with its provider. The last test stops the provider."""
    with Provider() as running:
        settings = {"ISSUER": running.url, "CLIENT_ID": "costtracker", "CLIENT_SECRET": "secret"}
        with Installation(**{f"COSTTRACKER_OIDC_{name}": value for name, value in settings.items()}) as installation:
            installation.run("create_group", "Team", "--tenant", "ours", "--oidc-group", "eng", "--edit-budgets")
            with installation.serve("--no-worker") as server:
                calls = [call(slug, tenant=slug, calledAt=timezone.now().isoformat()) for slug in ("ours", "theirs")]
                headers = {"Authorization": f"Bearer {installation.key()}"}
                requests.post(f"{server.url}/api/calls", json=calls, headers=headers).raise_for_status()
                server.provider = running
                yield server


@pytest.fixture
def browser(company):
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=CHROMIUM)
        page = chromium.new_page(base_url=company.url)
        page.set_default_timeout(PATIENCE_MS)
        expect.set_options(timeout=PATIENCE_MS)
        # The mock's page would fetch a style sheet from the internet.
        page.route(lambda url: not url.startswith("http://127.0.0.1:"), lambda route: route.abort())
        yield page
        chromium.close()


def start(browser):
    browser.goto("/admin/usage/tenant/")
    browser.get_by_role("link", name=BUTTON).click()


def authorize(browser, subject):
    browser.locator("input[name=sub]").fill(subject)
    browser.get_by_role("button", name="Authorize").click()


def expect_refusal(browser, cause):
    expect(browser.get_by_text(cause)).to_be_visible()
    browser.goto("/admin/")
    expect(browser.get_by_label("Password")).to_be_visible()


@needs_chromium
class TestInABrowser:
    def test_a_member_signs_in_sees_their_tenant_and_gives_it_a_budget(self, company, browser):
        company.provider.knows("ana", groups=["eng"])
        start(browser)
        authorize(browser, "ana")
        expect(browser.locator("#result_list")).to_contain_text("ours")
        assert "theirs" not in browser.content()
        browser.goto("/admin/usage/budget/add/")
        browser.locator(".field-tenant .select2").click()
        expect(browser.locator(".select2-results__option")).to_have_text(["ours"])
        browser.locator(".select2-results__option").click()
        browser.get_by_label("May spend").fill("12")
        expect(browser.locator("#budget-preview")).to_contain_text("ours may spend $12.00 a month")
        browser.get_by_role("button", name="Save", exact=True).click()
        expect(browser.locator("#result_list")).to_contain_text("$12.00")

    def test_a_wrong_state_is_refused(self, browser):
        start(browser)
        browser.goto(browser.url.replace("state=", "state=x"))
        authorize(browser, "ben")
        expect_refusal(browser, "did not start in this browser")

    def test_a_token_for_another_audience_is_refused(self, company, browser):
        company.provider.knows("cy", groups=["eng"], aud="another-app")
        start(browser)
        authorize(browser, "cy")
        expect_refusal(browser, "answer was not valid here")
        assert "'aud'" in company.output()

    def test_an_expired_token_is_refused(self, company, browser):
        company.provider.knows("di", groups=["eng"], exp=int(time.time()) - 600)
        start(browser)
        authorize(browser, "di")
        expect_refusal(browser, "token has expired")

    def test_with_the_provider_down_the_local_administrator_still_gets_in(self, company, browser):
        company.provider.close()
        start(browser)
        expect_refusal(browser, "provider cannot be reached")
        log_in(browser)
        expect(browser.locator("#tenants")).to_contain_text("theirs")
