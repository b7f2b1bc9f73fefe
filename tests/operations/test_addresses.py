"""A server whose public URL has TLS and a path, as a proxy, a health check and a local app each reach it."""

import re

import pytest
import requests

from tests.helpers import call
from tests.installation import PASSWORD, Installation, free_port
from usage.models import Alert

PUBLIC = "https://example.com/costs"
FROM_PROXY = {"Host": "example.com", "X-Forwarded-Proto": "https"}


@pytest.fixture(scope="module")
def server():
    with (
        Installation(COSTTRACKER_PUBLIC_URL=PUBLIC, COSTTRACKER_WEB_WORKERS="1") as installation,
        installation.serve("--no-worker", port=free_port()) as running,
    ):
        running.key = {"Authorization": f"Bearer {installation.key()}"}
        yield running


def send(server, method, path, headers, **options):
    return requests.request(method, server.url + path, headers=headers, allow_redirects=False, timeout=60, **options)


def through_proxy(server, method, address, headers=None, **options):
    """As a proxy does that takes the path off."""
    path = address.removeprefix("https://example.com")
    assert path.startswith("/costs/")
    return send(server, method, path.removeprefix("/costs"), FROM_PROXY | (headers or {}), **options)


def test_redirects_links_and_static_files_keep_the_path(server):
    assert through_proxy(server, "GET", "/costs/").headers["Location"] == "/costs/admin/"
    login = through_proxy(server, "GET", "/costs/admin/").headers["Location"]
    assert login == "/costs/admin/login/?next=/costs/admin/"
    token = through_proxy(server, "GET", login).cookies["csrftoken"]
    form = {"username": "admin", "password": PASSWORD, "csrfmiddlewaretoken": token}
    browser = {"Origin": "https://example.com", "Cookie": f"csrftoken={token}"}
    entered = through_proxy(server, "POST", login, browser, data=form)
    assert entered.headers["Location"] == "/costs/admin/"

    session = {"Cookie": f"costtracker_session={entered.cookies['costtracker_session']}"}
    pages = [through_proxy(server, "GET", path, session).text for path in ("/costs/admin/", "/costs/api/docs")]
    addresses = set(re.findall(r'(?:href|src|action)="(/[^"]*)"', "".join(pages)))
    assert [address for address in addresses if not address.startswith("/costs/")] == []
    assets = [address for address in addresses if "/static/" in address]
    assert "/costs/static/usage/admin.css" in assets
    assert {through_proxy(server, "GET", asset).status_code for asset in assets} == {200}


def test_the_next_page_keeps_the_path_whether_or_not_the_proxy_takes_it_off(server):
    assert through_proxy(server, "POST", "/costs/api/calls", server.key, json=[call("a"), call("b")]).ok
    for path in ("/api/calls?limit=1", "/costs/api/calls?limit=1"):
        assert send(server, "GET", path, FROM_PROXY | server.key).json()["next"].startswith(f"{PUBLIC}/api/calls?")


@pytest.mark.parametrize("stored", ["/admin/usage/budget/", "/costs/admin/usage/budget/"])
def test_an_alerts_link_has_the_path_once(settings, stored):
    settings.BASE_URL, settings.FORCE_SCRIPT_NAME = PUBLIC, "/costs"
    assert Alert(link=stored).url == f"{PUBLIC}/admin/usage/budget/"


def test_only_the_health_check_answers_to_any_name(server):
    container = {"Host": "web_1:8000"}
    assert send(server, "GET", "/healthz", container).json() == {"status": "ok"}
    refused = send(server, "GET", "/api/calls", container | server.key)
    assert refused.status_code == 400
    assert "COSTTRACKER_ALLOWED_HOSTS" in refused.json()["detail"]


def test_an_app_beside_the_server_needs_no_tls(server):
    assert send(server, "POST", "/api/calls", server.key, json=call("local")).json()["accepted"] == 1


def test_other_plain_requests_are_sent_to_the_public_address(server):
    page = send(server, "GET", "/admin/", {})
    assert (page.status_code, page.headers["Location"]) == (301, f"{PUBLIC}/admin/")
    for plain in ({"Host": "example.com"}, {"X-Forwarded-Proto": "http"}):
        posted = send(server, "POST", "/api/calls", server.key | plain, json=call("plain"))
        assert (posted.status_code, posted.headers["Location"]) == (308, f"{PUBLIC}/api/calls")
