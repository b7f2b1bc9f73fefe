"""Finding every admin page, from the URL patterns and from the links on the pages, so that a new one is covered."""

import re
from collections import Counter
from html.parser import HTMLParser
from urllib.parse import parse_qsl, urljoin, urlsplit

from django.contrib import admin
from django.contrib.admin.utils import quote
from django.contrib.auth.models import Group
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.urls import resolve, reverse

from backfill.models import Backfill
from usage.admin.widgets import pages
from usage.models import BillingAccount, Budget, LangfuseProject

# Django's and Unfold's helpers, which are not pages.
NOT_PAGES = {"autocomplete", "jsi18n", "login", "logout", "search", "view_on_site", "app_list"}
SELECTION = {"tenant", "period", "from", "to"}
ROWS_OF_PAGES = {
    "top-up": Budget,
    "providers-group": Group,
    "backfill-job": Backfill,
    "langfuse-": LangfuseProject,
    "billing-account-": BillingAccount,
}


def _named(patterns):
    for pattern in patterns:
        if hasattr(pattern, "url_patterns"):
            yield from _named(pattern.url_patterns)
        elif pattern.name and pattern.name not in NOT_PAGES:
            yield pattern


def routes():
    """By name, how many arguments each takes."""
    own = {pattern.name: pattern.pattern.regex.groups for pattern in pages.urlpatterns}
    return own | {f"admin:{pattern.name}": pattern.pattern.regex.groups for pattern in _named(admin.site.get_urls())}


def address_of(name, arguments):
    """With the oldest row, for a page that shows one."""
    if not arguments:
        return reverse(name)
    models = {f"admin:{model._meta.app_label}_{model._meta.model_name}_": model for model in admin.site._registry}
    (model,) = (model for prefix, model in (models | ROWS_OF_PAGES).items() if name.startswith(prefix))
    if name.endswith("simple_history"):
        version = model.history.first()
        return reverse(name, args=[version.id, version.pk])
    row = model._default_manager.order_by("pk").first()
    assert row, f"tests/admin/crowd.py should make a {model.__name__}"
    return reverse(name, args=[quote(row.pk)])


class Page(HTMLParser):
    """One response, with its queries, and what a browser would find in it."""

    def __init__(self, client, url):
        super().__init__()
        self.url, self.links, self.attributes, self.words = url, [], set(), ""
        with CaptureQueriesContext(connection) as queries:
            response = client.get(url)
            self.text = response.getvalue().decode()
        self.queries = [query["sql"] for query in queries]
        self.status, self.is_csv = response.status_code, "csv" in response.headers.get("Content-Type", "")
        if not self.is_csv:
            self.feed(self.text)

    def handle_starttag(self, tag, attributes):
        self.attributes.update(name for name, _ in attributes)
        if tag == "a" and (link := urljoin(self.url, dict(attributes).get("href"))).startswith("/admin/"):
            self.links.append(link.partition("#")[0])

    def handle_data(self, data):
        self.words += data

    def repeated(self, most):
        """The statements that run more often than that, whatever their values."""
        shapes = Counter(re.sub(r"'(?:[^']|'')*'|\d+", "", sql) for sql in self.queries)
        return [shape for shape, count in shapes.items() if count > most]


def menu_items(response):
    return [item for group in response.context["sidebar_navigation"] for item in group["items"]]


def route_of(url):
    return resolve(urlsplit(url).path).view_name


def variant_of(url):
    """Links are of one kind if they differ only in their values, their tenant and days, or a list's filters."""
    route, query = route_of(url), dict(parse_qsl(urlsplit(url).query))
    if "download" in query:
        return route, query["download"]
    if route == "explore":
        return route, query.get("groupBy")
    return route, bool(query) if route.startswith("admin:") else frozenset(query.keys() - SELECTION)


def walk(client, starts, kind_of):
    """Follows one link of each kind."""
    found, waiting, seen = {}, list(starts), set(starts)
    for url in waiting:
        if (kind := kind_of(url)) not in found:
            found[kind] = page = Page(client, url)
            waiting += [link for link in page.links if link not in seen]
            seen.update(page.links)
    return list(found.values())
