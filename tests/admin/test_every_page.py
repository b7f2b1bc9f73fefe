import csv
import io
from typing import NamedTuple

import pytest
from django.apps import apps
from django.contrib import admin
from django.contrib.auth.models import Group, User
from django.db import connection, transaction
from django.test import Client, RequestFactory
from django.test.utils import CaptureQueriesContext
from django.urls import get_resolver, reverse

from costtracker.navigation import MENU
from tests.admin import crowd
from tests.admin.forms import Submission, submit_all
from tests.admin.walking import NOT_PAGES, Page, address_of, menu_items, route_of, routes, variant_of, walk
from usage.admin.widgets.pages import permissions

pytestmark = pytest.mark.django_db

MOST_QUERIES = 66
# Fewer than there are rows in any list, so that a query for each row fails.
MOST_REPEATS = 8
# These ask once for each batch of calls. Only their total is bounded.
REPEATING = {"reprice", "backfill-job"}
FOR_EVERY_LOGIN = {"dashboard", "admin:index", "admin:password_change", "admin:password_change_done"}
LOGIN = "/admin/login/"
TABS = [tab for entries in MENU.values() for entry in entries for tab in entry.tabs]
# test_menu.py follows the link to each act.
REACHED_FROM_AN_OBJECT = {
    "budget-preview",
    "undo-import",
    "merge-tenants",
    "delete-calls",
    "statement",
    "add-alias",
    "backfill-job",
}


class Walks(NamedTuple):
    addresses: dict[str, str]
    listed: list[str]
    empty: list[Page]
    superuser: list[Page]
    viewer: list[Page]
    refusals: dict[tuple[str, str, str], object]
    viewer_writes: set[str]
    viewer_forms: list[Submission]


def logged_in(name, **fields):
    client = Client()
    client.user = User.objects.create(username=name, is_staff=True, **fields)
    client.force_login(client.user)
    return client


@pytest.fixture(scope="module")
def walks(django_db_setup, django_db_blocker):
    with django_db_blocker.unblock(), transaction.atomic():
        superuser, viewer, nobody = logged_in("root", is_superuser=True), logged_in("viewer"), logged_in("nobody")
        viewer.user.groups.add(Group.objects.get(name="Viewer"))
        empty = [Page(superuser, reverse_target(tab.target)) for tab in TABS]
        crowd.fill()
        listed = [tab["link"] for item in menu_items(superuser.get("/admin/")) for tab in item["tabs"]]
        addresses = {name: address_of(name, arguments) for name, arguments in routes().items()}
        refusals = {
            (name, who, method): client.generic(method, address)
            for name, address in addresses.items()
            for who, client in {"anonymous": Client(), "nobody": nobody}.items()
            # Django's own views check alike for both.
            for method in (["GET"] if name.startswith("admin:") else ["GET", "POST"])
        }
        pages = walk(superuser, list(addresses.values()), variant_of), walk(viewer, ["/admin/"], route_of)
        writes = writes_of(viewer, superuser.user, addresses)
        found = Walks(addresses, listed, empty, *pages, refusals, writes, submit_all(viewer, pages[0]))
        transaction.set_rollback(True)
    return found


def writes_of(client, superuser, addresses):
    """The routes, and the actions of lists, at which a POST from the client writes to the database."""
    forms = {name: address for name, address in addresses.items() if not name.endswith(("_changelist", "_history"))}
    posts = {name: (address, {"post": "yes"}) for name, address in forms.items()}
    request = RequestFactory().get("/")
    request.user = superuser
    for model, model_admin in admin.site._registry.items():
        chosen = {"_selected_action": list(model._default_manager.values_list("pk", flat=True)), "post": "yes"}
        for action in model_admin.get_actions(request):
            posts[f"{model.__name__} {action}"] = (list_address(model), {"action": action, **chosen})
    written = set()
    for name, post in posts.items():
        with CaptureQueriesContext(connection) as queries:
            client.post(*post)
        if any(query["sql"].lstrip().startswith(("INSERT", "UPDATE", "DELETE")) for query in queries):
            written.add(name)
    return written


def list_address(model):
    return reverse(f"admin:{model._meta.app_label}_{model._meta.model_name}_changelist")


def reverse_target(target):
    return list_address(apps.get_model(target)) if "." in target else reverse(target)


def test_every_page_renders(walks):
    expected = {route_of(address) for address in walks.addresses.values()}
    assert {route_of(page.url) for page in walks.superuser} >= expected
    # Some routes only take a form, and some rows cannot be added or deleted.
    answered = {route_of(page.url) for page in walks.superuser if page.status in (200, 405)}
    assert {name for name in expected - answered if not name.endswith(("_add", "_delete"))} == set()
    assert {page.status for page in walks.superuser} <= {200, 302, 400, 403, 405}


def test_every_page_takes_few_queries(walks):
    pages = walks.superuser + walks.viewer
    repeats = {page.url: page.repeated(MOST_REPEATS) for page in pages if route_of(page.url) not in REPEATING}
    assert {url: statements for url, statements in repeats.items() if statements} == {}
    assert {page.url: len(page.queries) for page in pages if len(page.queries) > MOST_QUERIES} == {}


def test_names_stay_text_on_every_page(walks):
    pages = [page for page in walks.superuser + walks.viewer if not page.is_csv]
    assert [page.url for page in pages if crowd.MARK in page.attributes or f"<script {crowd.MARK}" in page.text] == []
    escaped_twice = [page.url for page in pages if "&lt;script" in page.words]
    assert escaped_twice == []


def test_names_stay_text_in_every_download(walks):
    downloads = {page.url: csv.reader(io.StringIO(page.text)) for page in walks.superuser if page.is_csv}
    cells = {url: [cell for row in rows for cell in row] for url, rows in downloads.items()}
    assert sum(f"'{crowd.NAMES[0]}" in texts for texts in cells.values()) > 10
    assert [url for url, texts in cells.items() if any(text.startswith("=") for text in texts)] == []


def test_every_page_in_the_menu_had_a_harmful_name_to_show(walks):
    showing = {route_of(page.url) for page in walks.superuser if crowd.HARMFUL in page.words}
    takes_no_name = {"admin:usage_exchangerate_changelist"}
    assert {route_of(page.url) for page in walks.empty} - showing == takes_no_name


@pytest.mark.parametrize("who", ["superuser", "viewer"])
def test_no_link_leads_to_an_error_or_a_refusal(walks, who):
    pages = getattr(walks, who)
    linked = {link: page.url for page in pages if page.status == 200 for link in page.links}
    dead = [(page.status, page.url, linked[page.url]) for page in pages if page.status >= 400 and page.url in linked]
    assert len(pages) > 40
    assert dead == []


def test_every_page_in_the_menu_opens_on_an_empty_installation(walks):
    assert [page.url for page in walks.empty if page.status != 200] == []


def test_the_menu_and_its_tabs_have_every_list(walks):
    assert set(map(list_address, admin.site._registry)) - set(walks.listed) == set()


def test_every_other_page_is_listed_or_is_reached_from_its_object(walks):
    listed = set(map(route_of, walks.listed))
    takes_only_forms = {route_of(page.url) for page in walks.superuser if page.status == 405}
    assert permissions.keys() - listed - takes_only_forms == REACHED_FROM_AN_OBJECT


def test_every_page_needs_a_login(walks):
    answers = {asked: answer for asked, answer in walks.refusals.items() if asked[1] == "anonymous"}
    assert [asked for asked, answer in answers.items() if not answer.get("Location", "").startswith(LOGIN)] == []


def test_every_page_needs_a_permission(walks):
    let_in = {
        name for (name, who, _), answer in walks.refusals.items() if who == "nobody" and answer.status_code != 403
    }
    assert let_in == FOR_EVERY_LOGIN


def test_a_viewer_can_start_a_preview_and_write_nothing_else(walks):
    assert walks.viewer_writes == {"reprice", "backfill-costs", "backfill-token-usage"}


def test_a_viewer_is_refused_every_form_that_a_superuser_is_given(walks):
    """Each is sent as its page filled it in, so that only a check of the permission can stop it."""
    sent = {form.route for form in walks.viewer_forms}
    assert {"admin:usage_budget_simple_history", "admin:usage_thresholdset_simple_history"} < sent
    assert {form.route for form in walks.viewer_forms if form.wrote} <= walks.viewer_writes
    # A list answers a form that names no action with itself. The test above tries each action.
    let_in = {form.route for form in walks.viewer_forms if form.status != 403 and "_changelist" not in form.route}
    assert let_in - walks.viewer_writes - FOR_EVERY_LOGIN == set()


def test_no_route_of_the_admin_escapes_the_walk(walks):
    def names(patterns):
        for pattern in patterns:
            if hasattr(pattern, "url_patterns"):
                yield from names(pattern.url_patterns)
            elif pattern.name:
                yield pattern.name

    in_admin = [pattern for pattern in get_resolver().url_patterns if str(pattern.pattern).startswith("admin")]
    assert set(names(in_admin)) - NOT_PAGES == {name.removeprefix("admin:") for name in walks.addresses}


def test_every_page_has_a_main_landmark(walks):
    assert [page.url for page in walks.superuser if "<html" in page.text and "<main" not in page.text] == []
