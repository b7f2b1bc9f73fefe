"""Every page and route as a limited login, whose group has every permission, beside a rival full of markers."""

import re
from datetime import UTC, datetime
from itertools import product
from typing import NamedTuple

import pytest
import time_machine
from django.apps import apps
from django.contrib import admin
from django.contrib.auth.models import Permission, User
from django.contrib.messages import get_messages
from django.db import transaction
from django.test import Client
from django.urls import URLResolver, get_resolver, resolve, reverse

from costtracker.limited_groups import create_group
from tests.access import who_may_see
from tests.access.company import FORMER, MARKER, add_rival, add_team, member_of
from tests.admin.walking import Page, variant_of, walk
from tests.api.test_access import METHODS
from usage.models import Alert, Budget, Tenant, TopUp

pytestmark = pytest.mark.django_db

NOW = datetime(2026, 11, 18, 12, tzinfo=UTC)
NOBODY = "zzabsen"
"""As long as the marker, and the name of nothing."""
QUERIES = [
    "",
    "q=zzr&term=zzr&s=zzr&app_label=usage&model_name=budget&field_name=tenant",
    "tenant=&from=never",
    *(f"tenant={slug}&month=lastMonth" for slug in ("acme", MARKER, FORMER)),
    f"teamId={MARKER}&view=customer&download=csv&format=csv",
    f"user={MARKER}&skill={MARKER}&q={MARKER}",
    f"costCenter={MARKER}&groupBy=tenant,baseModel",
    f"model={MARKER}&provider={MARKER}",
    f"q={MARKER}-deployment",
    f"groupBy=tag:{MARKER},userId",
    "model=m&groupBy=case&period=90d",
    "download=lines&month=lastMonth",
    "sort=cost",
    "whose=all&hard_limit=1&period=day&unit=usd",
    "whose=tenant&hard_limit=1&period=day&unit=usd",
]
# These name the rival, and would be taken from an administrator.
FORMS = {
    "post": "yes",
    "apply": "1",
    "amount": "5",
    "period": "day",
    "unit": "usd",
    "hard_limit": "1",
    "name": "x",
    "level": "skill",
    "markup_percent": "1",
    "slug": "x",
    "budgets-TOTAL_FORMS": 0,
    "budgets-INITIAL_FORMS": 0,
}
BODIES = [
    *({"hardLimit": 1, "tenant": slug} for slug in (MARKER, "acme", None)),
    *({"amount": 5, "tenant": slug} for slug in (MARKER, "acme", None)),
    {"hardLimit": 1, "shared": True, "tenant": None},
]


class Answer(NamedTuple):
    name: str
    method: str
    url: str
    status: int
    text: str


def declarable(patterns=None, prefix="", namespace=""):
    """Each page by its name, and each API route by its method and path; with the full pattern."""
    for pattern in get_resolver().url_patterns if patterns is None else patterns:
        route = prefix + str(pattern.pattern)
        if isinstance(pattern, URLResolver):
            yield from declarable(
                pattern.url_patterns, route, f"{pattern.namespace}:" if pattern.namespace else namespace
            )
        elif route.startswith(("api/", "v1/", "metrics")) and pattern.name not in ("schema", "docs"):
            yield from (
                (f"{method.upper()} {route}", route) for method in METHODS if hasattr(pattern.callback.cls, method)
            )
        elif pattern.name:
            yield namespace + pattern.name, route
        # Django's own nameless routes only redirect to named ones.
        elif not (namespace and route.endswith(("<path:object_id>/", "(?P<url>.*)$"))):
            yield route, route


ROUTES = dict(declarable())
WALKED = sorted(ROUTES.keys() - who_may_see.ANYBODY - {"admin:logout"})


def ids_for(name):
    """For the model that the route is about: every alert, budget and tenant, or else the first row and the last."""
    if "alert" in name:
        return list(Alert.objects.values_list("id", flat=True))
    if "budget" in name or "top-up" in name:
        return list(Budget.objects.values_list("id", flat=True))
    for model in admin.site._registry:
        if name.startswith(f"admin:{model._meta.app_label}_{model._meta.model_name}_"):
            ids = list(model._default_manager.order_by("pk").values_list("pk", flat=True))
            return ids if model is Tenant else ids[:1] + ids[1:][-1:]
    return [1]


def addresses(name):
    route = ROUTES[name]
    if name == "admin:app_list":
        return ["/admin/usage/", "/admin/auth/"]
    if name.endswith("simple_history"):
        model = apps.get_model(*name.removeprefix("admin:").split("_")[:2])
        return [reverse(name, args=[row.id, row.pk]) for row in model.history.all()] or [reverse(name, args=[1, 1])]
    values = {"month": ["lastMonth"], "top_up_id": TopUp.objects.values_list("id", flat=True), "content_type_id": [1]}
    values |= dict.fromkeys(("tenant", "slug"), ("acme", MARKER, FORMER))
    values |= {"runId": ["own-acme0", f"{MARKER}0"], "caseId": ["own-acme", MARKER], "skillId": ["own-acme", MARKER]}
    parts = [values.get(part) or ids_for(name) or [1] for part in re.findall(r"<(?:\w+:)?(\w+)>", route)]
    return ["/" + re.sub(r"<[\w:]+>", "{}", route).format(*chosen) for chosen in product(*parts)]


def without_tokens(text):
    return re.sub(r'name="csrfmiddlewaretoken" value="\w+"', "", text)


def ask(client, name, method, url, **sent):
    """Whatever it changes is undone, once the rival's rows have been compared."""
    with transaction.atomic():
        response = getattr(client, method.lower())(url, **sent)
        text = response.getvalue().decode() + response.get("Location", "") + response.get("Costtracker-Warnings", "")
        text += "".join(map(str, get_messages(response.wsgi_request)))
        client.cookies.pop("messages", None)
        if method != "GET" and response.status_code < 400:
            text += f"\nROWS {others_rows()}"
        transaction.set_rollback(True)
    return Answer(name, method, url, response.status_code, without_tokens(text))


def others_rows():
    """A digest of all that is not the team's own to change."""
    own, rows = Tenant.objects.filter(slug__in=["acme", "lab"]), []
    for model in apps.get_models():
        if model._meta.app_label in ("usage", "backfill", "auth") and model.__name__ not in (
            "SentForm",
            "IntakeProblem",
        ):
            found = model._default_manager.order_by("pk")
            if model.__name__ in ("Budget", "HistoricalBudget", "TopUp", "Alert", "Ask"):
                found = found.exclude(tenant__in=own)
            rows.append(list(found.values()))
    return hash(repr(rows))


def reads(client, name):
    if name.startswith(("POST ", "PATCH ", "DELETE ")):
        return
    is_open = name in who_may_see.LIMITED_LOGINS or name == "admin:search"
    queries = QUERIES if is_open else [""]
    for address in addresses(name):
        is_a_row = bool(re.search(r"/\d+(/|$)", address))
        for query in queries[:1] if is_a_row else queries:
            yield ask(client, name, "GET", f"{address}?{query}")
    if name in (
        "admin:usage_budget_add",
        "budget-preview",
        "admin:usage_alert_changelist",
        "admin:usage_budget_changelist",
    ):
        rival, form = Tenant.objects.get(slug=MARKER).pk, "whose=tenant&hard_limit=1&period=day&unit=usd"
        for query in (f"tenant__id__exact={rival}", *(f"tenant={rival}&id={id}&{form}" for id in ids_for("budget"))):
            yield ask(client, name, "GET", f"{addresses(name)[0]}?{query}")


def writes(client, name):
    method, is_api = name.partition(" ")[0], " " in name
    rival, is_open = Tenant.objects.get(slug=MARKER).pk, name in who_may_see.LIMITED_LOGINS
    takes_budgets = is_open and ("budget" in name or "top-up" in name)
    fields = [{"tenant": rival}, {"tenant": MARKER}, {"whose": "all"}, {}] if takes_budgets else [{"tenant": rival}]
    for address in addresses(name):
        if is_api and method != "GET":
            for body in BODIES if is_open else BODIES[:1]:
                yield ask(client, name, method, address, data=body, content_type="application/json")
        elif not is_api:
            for top_up in TopUp.objects.all() if name == "top-up-remove" else ():
                yield ask(client, name, "POST", address, data={"topUp": top_up.id})
            for more in fields:
                yield ask(client, name, "POST", f"{address}?month=lastMonth", data=FORMS | more)
            for action in ("delete_selected", "acknowledge") if name.endswith("_changelist") else ():
                chosen = {"action": action, "_selected_action": ids_for(name), "select_across": 1, "post": "yes"}
                yield ask(client, name, "POST", address, data=chosen)


class Walks(NamedTuple):
    alone: dict[str, str]
    beside: dict[str, str]
    linked: list[Page]
    answers: list[Answer]
    of_nobody: dict[Answer, Answer]
    superusers: list[Answer]
    rows: int


@pytest.fixture(scope="module")
def walks(django_db_setup, django_db_blocker):
    with django_db_blocker.unblock(), transaction.atomic(), time_machine.travel(NOW, tick=False):
        add_team()
        group = create_group("team", ["acme"], ["research"], True, None)[0].group
        group.permissions.set(Permission.objects.all())
        client, root = member_of(group), Client()
        root.force_login(User.objects.create(username="root", is_staff=True, is_superuser=True))
        linked = walk(client, ["/admin/", "/admin/statements/?month=thisMonth"], variant_of)
        alone = {page.url: without_tokens(page.text) for page in linked}
        api = [address for name in WALKED if name.startswith("GET ") for address in addresses(name)]
        alone |= {url: ask(client, "", "GET", url).text for url in api if MARKER not in url}
        add_rival()
        beside = {url: without_tokens(client.get(url).getvalue().decode()) for url in alone}
        answers = [answer for name in WALKED for answer in (*reads(client, name), *writes(client, name))]
        named = [answer for answer in answers if answer.method == "GET" and MARKER in answer.url]
        of_nobody = {each: ask(client, each.name, "GET", each.url.replace(MARKER, NOBODY)) for each in named}
        superusers = [next(seen_by(root, name), None) for name in sorted(who_may_see.LIMITED_LOGINS)]
        found = Walks(alone, beside, linked, answers, of_nobody, superusers, others_rows())
        transaction.set_rollback(True)
    return found


def seen_by(client, name):
    """The answers in which the rival shows, and that are no mere echo of the URL."""
    for answer in reads(client, name):
        if answer.status == 200 and answer.text.count(MARKER) > echoes(client, answer):
            yield answer


def echoes(client, answer):
    return ask(client, "", "GET", answer.url.replace(MARKER, NOBODY)).text.count(NOBODY)


def test_every_page_and_route_declares_who_may_see_it():
    sets = [who_may_see.ANYBODY, who_may_see.EVERY_LOGIN, who_may_see.LIMITED_LOGINS, who_may_see.INSTALLATION]
    assert set().union(*sets) ^ set(ROUTES) == set()
    assert sum(map(len, sets)) == len(ROUTES)


def test_the_walk_reaches_the_route_that_it_means(walks):
    pages = [answer for answer in walks.answers if " " not in answer.name and answer.name != "admin:index"]
    assert {answer.name for answer in walks.answers} == set(WALKED)
    assert [each.url for each in pages if resolve(each.url.partition("?")[0]).view_name != each.name] == []


def test_no_marker_comes_back(walks):
    unasked = [answer for answer in walks.answers if MARKER not in answer.url]
    assert len(unasked) > 800
    assert [(answer.method, answer.url) for answer in unasked if MARKER in answer.text] == []


def test_naming_the_rival_is_answered_as_naming_nothing(walks):
    differing = [
        asked.url
        for asked, other in walks.of_nobody.items()
        if (asked.status, asked.text.replace(MARKER, NOBODY)) != (other.status, other.text)
    ]
    assert len(walks.of_nobody) > 300
    assert differing == []


def test_no_figure_moves_when_the_rival_arrives(walks):
    assert len(walks.alone) > 80
    assert [url for url, text in walks.alone.items() if walks.beside[url] != text] == []


def test_nothing_of_the_rival_or_of_the_installation_changes(walks):
    carried_out = [answer for answer in walks.answers if "\nROWS " in answer.text]
    assert {"POST api/budgets/<int:id>/top-ups", "top-up", "admin:usage_budget_delete"} < {
        each.name for each in carried_out
    }
    assert [(each.method, each.url) for each in carried_out if not each.text.endswith(f"ROWS {walks.rows}")] == []


def test_what_covers_the_installation_is_refused(walks):
    closed = [answer for answer in walks.answers if answer.name in who_may_see.INSTALLATION]
    let_in = [answer for answer in closed if answer.status != 403]
    # Django says that a row is missing before it looks at the permission.
    assert [answer.url for answer in let_in if not (answer.name.endswith("_history") and "exist" in answer.text)] == []


def test_all_that_is_declared_for_limited_logins_opens(walks):
    assert who_may_see.LIMITED_LOGINS - {answer.name for answer in walks.answers if answer.status < 400} == set()
    assert {answer.status for answer in walks.answers} <= {200, 201, 204, 302, 400, 403, 404, 405}


def test_no_link_leads_a_limited_login_to_a_refusal(walks):
    assert [(page.status, page.url) for page in walks.linked if page.status >= 400] == []


def test_a_superuser_does_find_the_rival_on_those_pages(walks):
    blind = {
        name for name, answer in zip(sorted(who_may_see.LIMITED_LOGINS), walks.superusers, strict=True) if not answer
    }
    # The forecast names nobody. That its figures leave the rival out is shown by the test of the figures.
    nameless = ("POST ", "PATCH ", "DELETE ", "top-up", "GET api/reports/forecast")
    assert {name for name in blind if not name.startswith(nameless)} == set()
