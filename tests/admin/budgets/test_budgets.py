import re
from html import unescape

import pytest

from tests.admin.forms import Forms
from tests.admin.walking import Page
from tests.budgets.helpers import add_budget, reserve
from tests.helpers import call, store
from usage.demo.budgets import add_budgets
from usage.models import Budget, Tenant

pytestmark = pytest.mark.usefixtures("clock", "priced")

BUDGETS = "/admin/usage/budget/"


def page_of(route):
    return f"{BUDGETS}{route.rpartition('/')[2]}/change/"


def test_a_budget_shows_what_is_used_held_and_missed_and_when_it_runs_out(admin_client, api, clock):
    clock("2026-11-05T00:00:00Z")
    page = page_of(add_budget(api, period="month", softLimit=3, hardLimit=8))
    store(call("a", 0, 20_000), call("b", model="home-made"), call("c", 0, 60_000, calledAt="2026-10-31T23:00:00Z"))
    reserve(api, 1)
    text = admin_client.get(page).text
    # A quarter went in four days, so all of it goes in sixteen.
    for words in (
        "$2.00 of $8.00",
        "$1.00 reserved",
        "runs out on 2026-11-17",
        "Excludes 1 unpriced call.",
        'value="8"',
    ):
        assert words in text
    assert all(f"{style}%" in text for style in ("width: 25.00", "width: 12.50", "left: 37.50"))
    assert "2026-11-17 00:00" in admin_client.get(BUDGETS).text
    rows = admin_client.get(page, {"download": "periods"}).content.decode().splitlines()[1:]
    assert rows == ["2026-11,2,0.25,1", "2026-10,6,0.75,0"]


def test_a_default_shows_each_tenant_that_it_covers(admin_client, api):
    page = page_of(add_budget(api, tenant=None, unit="tokens", hardLimit=1100))
    add_budget(api, tenant="globex", hardLimit=0)
    store(call("a", tenant="<b>new"))
    text = admin_client.get(page).text
    assert "&lt;b&gt;new: default daily token budget" in text
    assert ("1,100 tokens of 1,100 tokens" in text, "No room left" in text, "globex:" in text) == (
        True,
        True,
        False,
    )
    assert admin_client.get(BUDGETS).status_code == 200


@pytest.mark.parametrize(
    ("terms", "error"),
    [
        ({"soft_limit": "2", "hard_limit": "1"}, "Cannot be above the hard limit, $1.00."),
        ({"hard_limit": "-1"}, "Must be between 0 and"),
        ({"hard_limit": "NaN"}, "Enter a number."),
        ({"hard_limit": "0.5", "unit": "tokens"}, "Must be a whole number of tokens."),
        ({}, "Give a hard limit, a soft limit or both."),
    ],
)
def test_the_form_explains_an_impossible_budget(admin_client, terms, error):
    assert error in admin_client.post(f"{BUDGETS}add/", {"period": "day", "unit": "usd", **terms}).text
    assert not Budget.objects.exists()


def test_an_edit_holds_from_the_next_request_and_is_in_the_history(admin_client, api):
    page = page_of(add_budget(api, tenant=None, hardLimit=1))
    assert reserve(api, 2).status_code == 402
    admin_client.post(page, {"period": "day", "unit": "usd", "hard_limit": "2"})
    assert reserve(api, 2).status_code == 201
    assert Budget.history.latest().history_user.username == "admin"
    assert "API key test" in admin_client.get(page.replace("change", "history")).text
    created = Budget.history.earliest().history_id
    assert admin_client.get(page.replace("change", f"history/{created}")).status_code == 200


def test_a_budget_is_added_on_its_tenants_page(admin_client):
    store(call("a"))
    page = f"/admin/usage/tenant/{Tenant.objects.get().id}/change/"
    form = {"slug": "acme", "budgets-0-period": "day", "budgets-0-unit": "usd", "budgets-0-hard_limit": "0.5"}
    for inline in admin_client.get(page).context["inline_admin_formsets"]:
        prefix = inline.formset.prefix
        form |= {f"{prefix}-TOTAL_FORMS": int(prefix == "budgets"), f"{prefix}-INITIAL_FORMS": 0}
    assert admin_client.post(page, form).status_code == 302
    assert "$0.02 of $0.50" in admin_client.get(page).text


def test_the_demo_has_a_budget_past_its_soft_limit_and_keeps_a_visitors_deletions(api):
    store(call("a", 0, 400_000), call("b", tenant="globex"))
    add_budgets()
    [alert] = api.get("/api/alerts", kind="budgetSoft").body["results"]
    assert "soft limit of its monthly USD budget, $36.00: $40.00 used" in alert["message"]
    Budget.objects.all().delete()
    add_budgets()
    assert not Budget.objects.exists()


def test_a_budget_for_each_user_shows_who_is_nearest_and_takes_a_top_up_for_one(admin_client, api):
    route = add_budget(api, hardLimit="0.04", userId="*")
    store(call("a", userId="light"), call("b", userId="heavy"), call("c", userId="heavy"))
    text = admin_client.get(page_of(route)).text
    assert text.index("for user heavy") < text.index("for user light")
    top_up = f"/admin/budgets/{api.get(route).body['id']}/top-up/"
    text = admin_client.post(top_up, {"amount": "1", "userId": "heavy"}, follow=True).text
    assert text.index("for user light") < text.index("$0.04 of $1.04")
    assert "Nothing was topped up" in admin_client.post(top_up, {"amount": "0"}, follow=True).text
    assert "$0.04 each" in admin_client.get("/admin/").text


@pytest.mark.parametrize("copy", [True, False])
def test_the_form_says_that_a_tenant_leaves_the_defaults_and_offers_to_copy_them(admin_client, api, copy):
    add_budget(api, tenant=None, hardLimit=1)
    store(call("a"))
    assert "leaves the default budgets" in admin_client.get(f"{BUDGETS}add/").text
    form = {"tenant": Tenant.objects.get().id, "period": "month", "unit": "usd", "hard_limit": "100"}
    text = admin_client.post(f"{BUDGETS}add/", form | ({"copy_defaults": "on"} if copy else {}), follow=True).text
    assert ("no longer covers it" in text, reserve(api, 2).status_code) == (not copy, 402 if copy else 201)


def test_those_who_are_being_refused_are_named_with_a_top_up_beside_each(admin_client, api):
    page = page_of(add_budget(api, tenant=None, userId="*", hardLimit="0.2"))
    store(call("a", 8000, 1000, userId="<u-1>"), call("b", 9000, 1000, userId="u-2"))
    reserve(api, "0.05", userId="<u-1>")
    for address in (page, "/admin/"):
        text = admin_client.get(address).text
        assert ("Being refused: $0.05 was asked for" in text, text.count("ct-budget-hard")) == (True, 1)
    listed = Page(admin_client, BUDGETS).words
    assert ("$0.18 by <u-1>" in listed, "user <u-1> in acme Top up" in listed) == (True, True)

    [(address, form)] = re.findall(
        r'<form class="ct-toolbar"[^>]*action="(.*?)">(.*?)</form>', admin_client.get(page).text, re.S
    )
    fields = {name: unescape(value) for name, value in re.findall(r'name="(\w+)" value="(.*?)"', form)}
    done = admin_client.post(address, fields | {"amount": "1"}, follow=True).text
    assert ("User &lt;u-1&gt; in acme has $1.00 more until" in done, "Being refused" in done) == (True, False)
    assert [reserve(api, "0.05", userId=user).status_code for user in ("<u-1>", "u-2")] == [201, 402]


def test_a_top_up_for_a_misspelt_user_names_the_user_and_warns(admin_client, api):
    route = add_budget(api, hardLimit=1, userId="*")
    store(call("a", userId="u-1"))
    top_up = f"/admin/budgets/{api.get(route).body['id']}/top-up/"
    text = admin_client.post(top_up, {"amount": "1", "userId": "U-1"}, follow=True).text
    assert ("User U-1 in acme has $1.00 more" in text, "The calls name the user u-1" in text) == (True, True)


def test_a_budget_whose_calls_never_ask_says_that_nothing_stops_them_and_how_to(admin_client, api):
    page = page_of(add_budget(api, hardLimit="0.01"))
    store(call("a"))

    def said():
        text = admin_client.get(page).text + admin_client.get(BUDGETS).text
        sentences = ("nothing stops these calls", "enforce_budgets", "Only alerts", "reservations are refused")
        return [words in text for words in sentences]

    assert said() == [True, True, True, False]
    reserve(api, 1)
    assert said() == [False, False, False, True]


FORM = {"whose": "tenant", "period": "month", "unit": "usd", "level": "tenant", "hard_limit": "5000"}


@pytest.mark.parametrize(
    ("fields", "sentence"),
    [
        ({"whose": "all", "level": "model", "name": "m"}, "All tenants together may spend $5,000.00 a month on m."),
        ({"name": "left over"}, "Each tenant with no such budget of its own may spend $5,000.00 a month."),
        (
            {"whose": "center", "cost_center": "rnd", "level": "tag", "name": "team = *", "soft_limit": "10"},
            "The tenants of the cost centre rnd together may spend $5,000.00 a month on each value of the tag team, "
            "with an alert at $10.00.",
        ),
        (
            {"whose": "all", "cost_center": "left over", "level": "run", "name": "*", "starts_on": "2026-01-01"},
            "All tenants together may spend $5,000.00 in total from 2026-01-01 on each run.",
        ),
        (
            {"whose": "all", "hard_limit": "", "soft_limit": "9", "unit": "tokens", "starts_on": "2026-01-01"},
            "All tenants together may use any amount, with an alert at 9 tokens a month.",
        ),
    ],
)
def test_the_form_reads_as_a_sentence_before_and_after_it_is_saved(admin_client, fields, sentence):
    assert sentence in admin_client.get("/admin/budgets/preview/", FORM | fields).text
    assert not Budget.objects.exists()
    assert admin_client.post(f"{BUDGETS}add/", FORM | fields).status_code == 302
    page = Page(admin_client, f"{BUDGETS}{Budget.objects.get().pk}/change/")
    assert sentence in page.words


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"whose": "center"}, "Name the cost centre."),
        ({"whose": "center", "cost_center": "*"}, "Name one cost centre."),
        ({"level": "model"}, "Name the model, or write * for each."),
        ({"level": "tag", "name": "search"}, "Must be a key and a value"),
        ({"level": "user", "name": "u" * 201}, "Is 201 characters long"),
    ],
)
def test_the_form_and_its_preview_say_what_is_wrong(admin_client, fields, error):
    assert error in admin_client.get("/admin/budgets/preview/", FORM | fields).text
    assert (error in admin_client.post(f"{BUDGETS}add/", FORM | fields).text, Budget.objects.count()) == (True, 0)


def test_the_preview_says_whom_it_would_refuse_and_who_could_take_all_the_room(admin_client, api):
    def previewed(**fields):
        return admin_client.get("/admin/budgets/preview/", FORM | {"hard_limit": "0.04", **fields}).text

    store(*(call(id, tenant=tenant, userId=id) for id, tenant in zip("abc", ("acme", "acme", "globex"), strict=True)))
    own = add_budget(api, tenant="globex", period="month", hardLimit=1)
    assert "refuse now:</span> acme, at $0.04." in previewed()
    assert "refuse nobody" in previewed(level="user", name="*")
    shared = previewed(whose="all")
    assert ("all tenants, at $0.06." in shared, "Without a hard limit today: acme." in shared) == (True, True)
    assert "take all the room" not in previewed(whose="all", hard_limit="", soft_limit="1")

    edited = {"id": api.get(own).body["id"], "tenant": Tenant.objects.get(slug="globex").pk, "hard_limit": "0.02"}
    assert "globex, at $0.02." in previewed(**edited)
    api.post(f"{own}/top-ups", {"amount": 1})
    assert ("refuse nobody" in previewed(**edited), api.get(own).body["hardLimit"]) == (True, 1)


def test_saving_a_tenants_page_keeps_its_budgets_as_they_were(admin_client, api):
    routes = [
        add_budget(api, period="total", startsOn="2026-01-01", hardLimit=1, **{f: "a=b"}) for f in ("tag", "runId")
    ]
    before = [api.get(route).body for route in routes]
    address = f"/admin/usage/tenant/{Tenant.objects.get().id}/change/"
    [fields] = [fields for fields in Forms(Page(admin_client, address)).found.values() if "markup_percent" in fields]
    assert admin_client.post(address, fields | {"cost_center": "rnd"}).status_code == 302
    assert ([api.get(route).body for route in routes], Tenant.objects.get().cost_center) == (before, "rnd")
    mistaken = admin_client.post(address, fields | {"budgets-0-level": "tenant"})
    assert ("A budget on all calls has no name" in mistaken.text, api.get(routes[0]).body) == (True, before[0])
