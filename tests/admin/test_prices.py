from datetime import UTC, datetime
from decimal import Decimal
from html.parser import HTMLParser
from urllib.parse import parse_qsl, urlsplit

import pytest
from django.contrib.auth.models import Permission
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from tests.helpers import add_price, call, store
from usage.models import Call, LLMModel, Price, Provider, Tenant
from usage.prices.store import current_book, default_models

MODELS, PRICES = "/admin/usage/llmmodel/", "/admin/usage/price/"
ADD = f"{PRICES}add/"
NEW_FOR_M = f"{ADD}?provider=acme-ai&model=m"


class Page(HTMLParser):
    """What a browser would show of a response, and what its form would send."""

    def __init__(self, response):
        super().__init__()
        self.fields, self.links, self.text, self._select, self._href = {}, {}, "", None, None
        self.feed(response.content.decode())
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        if tag == "input" and given.get("type") != "checkbox" and "name" in given:
            self.fields[given["name"]] = given.get("value", "")
        elif tag == "select":
            self._select = given.get("name")
        elif tag == "option" and "selected" in given:
            self.fields[self._select] = given["value"]
        self._href = given.get("href") if tag == "a" else None

    def handle_data(self, data):
        self.text += f" {data}"
        if self._href:
            self.links.setdefault(data.strip(), self._href)


def submit(client, url, **typed):
    """Open a form, type into it and save. `v0_input` is the input rate of the first variant."""
    fields = Page(client.get(url)).fields
    for name, value in typed.items():
        fields[f"variants-{name[1]}-{name[3:]}" if name[0] == "v" else name] = value
    return Page(client.post(url, fields, follow=True))


def change(price):
    return f"{PRICES}{price.pk}/change/"


def model_page(name="m"):
    return f"{MODELS}{LLMModel.objects.get(name=name).pk}/change/"


def cost_of(id, **fields):
    """Of a new call of a million input tokens."""
    store(call(id, 1_000_000, 0, **fields))
    return Call.objects.get(external_id=id).cost_usd


def query_of(url):
    return dict(parse_qsl(urlsplit(url).query))


def listed(client, **query):
    return [(model.provider, model.name) for model in client.get(MODELS, query).context["cl"].result_list]


def test_one_form_adds_a_model_with_its_price_and_tier(admin_client):
    page = submit(admin_client, ADD, provider="Acme-AI", model="M", input="$30", output="60", webSearch="10")
    assert "Saved the price of acme-ai M, for all dates." in page.text
    assert Price.objects.get().rates == {"input": 30, "output": 60, "webSearch": 10}
    assert LLMModel.objects.get().tier == "premium"
    assert cost_of("a") == 30


def test_a_new_price_starts_today_from_the_rates_and_variants_in_force(admin_client, catalogue):
    url = f"{ADD}?provider=anthropic&model=claude-haiku-4-5"
    fields = Page(admin_client.get(url)).fields
    assert fields["effective_from"] == timezone.now().date().isoformat()
    assert [fields[name] for name in ("input", "output", "cacheRead", "cacheWrite")] == ["1", "5", "0.1", "1.25"]

    page = submit(admin_client, url, effective_from="2026-11-02", effective_time="16:00", input="0.8")
    assert "the standard rates changed, but not those for: batch" in page.text
    haiku = {"provider": "anthropic", "model": "claude-haiku-4-5-20251001"}
    assert cost_of("before", calledAt="2026-11-02T15:59:59Z", **haiku) == 1
    assert cost_of("after", calledAt="2026-11-02T16:00:00Z", **haiku) == Decimal("0.8")
    assert cost_of("batch", calledAt="2026-11-03T00:00:00Z", serviceTier="batch", **haiku) == Decimal("0.5")


@pytest.mark.parametrize("model", ["google/gemini-2.5-pro", "deepseek/deepseek-v4-pro", "openai/gpt-realtime"])
def test_saving_the_form_untouched_keeps_every_rate(admin_client, catalogue, model):
    provider, name = model.split("/")
    before = current_book().sheet(provider, name, timezone.now())
    submit(admin_client, f"{ADD}?provider={provider}&model={name}")
    assert not current_book().list_in_force(provider, name, timezone.now()).rows[0].from_catalogue
    assert current_book().sheet(provider, name, timezone.now()) == before


def test_typing_a_priced_model_into_the_blank_form_warns_of_what_it_drops(admin_client, catalogue):
    page = submit(admin_client, ADD, model="gpt-4o", input="2", output="8")
    assert "openai gpt-4o: this drops rates that were in force: cache read" in page.text


def test_a_price_warns_only_of_dropped_rates_that_its_form_did_not_show(admin_client):
    add_price(input="4", cacheRead="1")
    add_price(tier="batch", input="2")
    add_price(tenant="acme", input="3")
    add_price(tenant="acme", tier="flex", input="1")
    page = submit(admin_client, NEW_FOR_M, tenant="acme", cacheRead="", v0_DELETE="on")
    assert "this drops rates that were in force: flex." in page.text


def test_replacing_the_catalogues_undated_price_keeps_the_variants_that_it_gained_later(admin_client, catalogue):
    price = Price.objects.get(model__provider="anthropic", model__name="claude-haiku-4-5", effective_from=None)
    submit(admin_client, change(price), input="0.9")
    assert cost_of("a", provider="anthropic", model="claude-haiku-4-5", serviceTier="batch") == Decimal("0.5")


def test_a_tenants_price_is_for_that_tenant_alone(admin_client):
    add_price(input="3")
    Tenant.objects.create(slug="globex")
    submit(admin_client, NEW_FOR_M, tenant="globex", effective_from="", input="2")
    assert (cost_of("a"), cost_of("b", tenant="globex")) == (3, 2)


def test_a_removed_variant_ends_on_the_new_date_and_keeps_its_past(admin_client):
    add_price(input="4")
    add_price(tier="batch", input="2")
    submit(admin_client, NEW_FOR_M, effective_from="2026-11-01", v0_DELETE="on")
    assert cost_of("before", serviceTier="batch", calledAt="2026-10-31T00:00:00Z") == 2
    assert cost_of("after", serviceTier="batch") == 4


def test_variants_are_added_in_the_same_form(admin_client):
    typed = {"v0_above_input_tokens": "200,000", "v0_input": "6", "v1_service_tier": "Batch", "v1_input": "1"}
    submit(admin_client, NEW_FOR_M, input="3", **typed)
    sheet = current_book().sheet("acme-ai", "m", timezone.now())
    assert {str(variant): rates["input"] for variant, rates in sheet.items()} == {
        "standard": 3,
        "above 200,000 input tokens": 6,
        "batch": 1,
    }


def test_moving_a_price_takes_its_variants_along(admin_client):
    price = add_price(start="2026-11-01", input="4")
    add_price(start="2026-11-01", tier="batch", input="2")
    submit(admin_client, change(price), effective_from="2026-10-01")
    assert list(Price.objects.values_list("effective_from", flat=True)) == [datetime(2026, 10, 1, tzinfo=UTC)] * 2


def test_a_price_cannot_be_moved_onto_another(admin_client):
    add_price(input="3")
    later = add_price(start="2026-11-01", input="4")
    assert "There is a price from this date already" in submit(admin_client, change(later), effective_from="").text
    assert sorted(Price.objects.values_list("input", flat=True)) == [3, 4]


def test_a_catalogue_price_is_hidden_and_never_changed_or_deleted(admin_client, catalogue):
    price = Price.objects.get(model__provider="cohere", model__name="command-r", service_tier="standard")
    page = submit(admin_client, change(price), input="9")
    assert "Hidden by yours" in page.text
    assert Price.objects.get(pk=price.pk).rates == price.rates
    assert admin_client.post(f"{PRICES}{price.pk}/delete/", {"post": "yes"}).status_code == 403
    assert admin_client.post(f"{MODELS}{price.model_id}/delete/", {"post": "yes"}).status_code == 403


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ({"input": "-1"}, "Cannot be negative"),
        ({"input": "0,5"}, "decimal point and no commas"),
        ({"input": "NaN"}, "Must be a number"),
        ({"input": "1e999"}, "above the limit of 1,000,000"),
        ({"input": "0.0000000001"}, "more than 9 decimals"),
        ({"input": ""}, "Give at least one rate"),
        ({"webSearch": "ten"}, "Must be a number"),
        ({"model": ""}, "This field is required"),
        ({"model": "models/"}, "Is required"),
        ({"model": "a\0b"}, "Null characters"),
        ({"model": "x" * 201}, "the limit is 200"),
        ({"provider": ""}, "Is required, since 'm' does not tell it"),
        ({"tenant": "nobody"}, "Select a valid choice"),
        ({"effective_from": "2026-02-30"}, "not a valid time"),
        ({"effective_from": "0026-02-01"}, "not between the years"),
        ({"effective_time": "10:00"}, "A time needs its date"),
        ({"v0_input": "1"}, "Say which calls these rates are for"),
        ({"v0_service_tier": "batch"}, "Give this row a rate"),
        ({"v0_window_start": "10:00", "v0_input": "1"}, "needs both its start and its end"),
        ({"v0_window_start": "25:00", "v0_input": "1"}, "time of day such as 16:30"),
        ({"v0_service_tier": "a", "v0_input": "1", "v1_service_tier": "A", "v1_input": "2"}, "Two rows are for"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_saved(admin_client, typed, message):
    assert message in submit(admin_client, NEW_FOR_M, **{"input": "1"} | typed).text
    assert not LLMModel.objects.exists()


def test_a_rate_per_token_is_saved_with_a_warning(admin_client):
    assert "looks like a price per token" in submit(admin_client, NEW_FOR_M, input="0.000003").text


def test_a_price_that_affects_stored_calls_says_so_and_changes_none(admin_client):
    price = add_price(input="3")
    days = ["2026-11-01", "2026-11-03", "2026-11-05"]
    store(*(call(day, 1_000_000, 0, calledAt=day) for day in days))
    page = submit(admin_client, NEW_FOR_M, effective_from="2026-11-02", input="5")
    assert "This affects up to 2 stored calls of m, from 2026-11-03 to 2026-11-05." in page.text
    assert set(Call.objects.values_list("cost_usd", flat=True)) == {3}
    preview = page.links["Preview the repricing"]
    assert query_of(preview) == {"tenant": "acme", "model": "m", "from": "2026-11-03", "to": "2026-11-05"}
    assert "$6.00 $10.00" in Page(admin_client.get(preview)).text
    assert "This affects 1 stored call of m, on 2026-11-01." in submit(admin_client, change(price), input="4").text
    assert "This affects" not in submit(admin_client, NEW_FOR_M, effective_from="2026-11-06", input="6").text


def test_a_price_that_affects_many_names_gives_one_notice(admin_client):
    store(*(call(day, model=f"m-2026-01-{day}") for day in ("01", "02", "03", "04")))
    page = submit(admin_client, NEW_FOR_M, input="1")
    assert "This affects up to 4 stored calls of several models" in page.text
    assert "$0.004" in Page(admin_client.get(page.links["Preview the repricing"])).text


def test_deleting_a_price_deletes_its_variants_and_tells_of_its_calls(admin_client):
    price = add_price(input="4")
    add_price(tier="batch", input="2")
    store(call("a"))
    page = Page(admin_client.post(f"{PRICES}{price.pk}/delete/", {"post": "yes"}, follow=True))
    assert "This affects 1 stored call" in page.text
    assert not Price.objects.exists()


def test_the_list_has_models_in_use_first_with_their_current_rates(admin_client, catalogue):
    add_price("zz", "zz", input="7.25", output="8")
    add_price("zz", "zz", start="2099-01-01", input="99")
    store(call("a", provider="zz", model="zz"))
    with CaptureQueriesContext(connection) as queries:
        text = Page(admin_client.get(MODELS)).text
    assert "zz zz In use $7.25 $8.00" in text
    assert listed(admin_client)[0] == ("zz", "zz")
    assert len(queries) < 25
    assert listed(admin_client, show="own") == listed(admin_client, show="added") == [("zz", "zz")]


def test_the_list_sorts_by_the_rate_in_force(admin_client):
    add_price("dear", input="5")
    add_price("cheap", input="9")
    add_price("cheap", start="2020-01-01", input="1")
    assert [name for _, name in listed(admin_client, o="3")] == ["cheap", "dear"]


def test_search_finds_a_model_by_part_of_its_name_an_alias_or_a_calls_name(admin_client, catalogue):
    LLMModel.objects.filter(provider="openai", name="gpt-4o").update(aliases=["prod-chat"])
    assert listed(admin_client, q="PROD-chat") == [("openai", "gpt-4o")]
    assert ("openai", "gpt-4o-mini") in listed(admin_client, q="openai 4o-mini")
    assert listed(admin_client, q="claude-haiku-4-5-20251001")[0] == ("anthropic", "claude-haiku-4-5")


def test_a_models_page_tells_each_prices_state(admin_client):
    for start, rate in ((None, "1"), ("2020-01-01", "2"), ("2099-01-01", "3")):
        add_price(start=start, input=rate)
    text = Page(admin_client.get(model_page())).text
    for line in ("2099-01-01 Scheduled $3.00", "2020-01-01 In force $2.00", "always Ended $1.00"):
        assert line in text


def test_aliases_and_the_tier_are_edited_on_the_models_page(admin_client):
    add_price(input="1")
    store(call("old", model="prod-chat"))
    page = submit(admin_client, model_page(), aliases="Prod-Chat\nprod-chat, other", tier="premium")
    assert "This affects 1 stored call of prod-chat" in page.text
    assert LLMModel.objects.values_list("aliases", "tier").get() == (["prod-chat", "other"], "premium")
    assert cost_of("new", model="PROD-CHAT") == 1


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ({"aliases": "N"}, "an exact name wins"),
        ({"aliases": "TAKEN"}, "already an alias of n"),
        ({"aliases": "x" * 201}, "the limit is 200"),
        ({"name": "N"}, "already has a model of that name"),
        ({"provider": "ACME-AI", "name": "n"}, "already has a model of that name"),
    ],
)
def test_a_name_that_another_model_has_is_refused(admin_client, typed, message):
    add_price(input="1")
    LLMModel.objects.filter(pk=add_price("n", input="2").model_id).update(aliases=["taken"])
    assert message in submit(admin_client, model_page(), **typed).text


def test_the_history_tells_who_changed_what(admin_client, api, catalogue):
    api.post("/api/prices", {"provider": "acme-ai", "model": "m", "input": 3, "output": 15})
    submit(admin_client, change(Price.objects.get(from_catalogue=False)), input="2.5")
    admin_client.post(model_page().replace("change", "delete"), {"post": "yes"})
    mini = LLMModel.objects.get(provider="openai", name="gpt-4o-mini")
    submit(admin_client, f"{MODELS}{mini.pk}/change/", tier="premium", aliases="cheap")
    submit(admin_client, "/admin/usage/provider/openai/change/", default_model="gpt-4o")

    rows = admin_client.get("/admin/price-history/").context["table"].rows
    assert [(who, subject.value, words) for _, who, subject, words in reversed(rows)] == [
        ("API key test", "m (acme-ai)", "Added the model"),
        ("API key test", "m (acme-ai)", "Set the price: input $3.00; output $15.00"),
        ("admin", "m (acme-ai)", "Changed the price: input $3.00 → $2.50"),
        ("admin", "m (acme-ai)", "Deleted the price: input $2.50; output $15.00"),
        ("admin", "m (acme-ai)", "Deleted the model"),
        ("admin", "gpt-4o-mini (openai)", "Changed aliases none → cheap; tier economy → premium"),
        ("admin", "openai", "Changed default model gpt-4o-mini → gpt-4o"),
    ]
    assert len(admin_client.get(f"{MODELS}{mini.pk}/history/").context["table"].rows) == 1


def test_default_models_start_as_documented_and_any_provider_can_have_one(admin_client, catalogue):
    assert default_models() == {"openai": "gpt-4o-mini", "google": "gemini-2.0-flash", "cohere": "command-r-08-2024"}
    page = submit(admin_client, "/admin/usage/provider/add/", id="Acme-AI", default_model="m")
    assert "m has no price at acme-ai yet" in page.text
    assert default_models()["acme-ai"] == "m"
    assert "already exists" in submit(admin_client, "/admin/usage/provider/add/", id="gemini").text
    assert Provider.objects.get(id="google").default_model == "gemini-2.0-flash"


def test_the_unpriced_page_leads_from_a_missing_price_to_its_repricing(admin_client):
    store(call("a"), call("b", calledAt="2026-11-04"))
    page = Page(admin_client.get("/admin/unpriced/"))
    assert "m acme-ai 2 2,200 2026-11-02 to 2026-11-04 No price in force" in page.text
    assert len(admin_client.get(page.links["2"]).context["table"].rows) == 2

    assert "This affects up to 2 stored calls" in submit(admin_client, page.links["Add a price"], input="1").text
    page = Page(admin_client.get("/admin/unpriced/"))
    assert "The price book has it now" in page.text
    assert "Add an alias" not in page.links
    assert "$0.002" in Page(admin_client.get(page.links["Preview the repricing"])).text


def test_the_unpriced_page_adds_an_alias(admin_client):
    chat = add_price("chat-large", input="2").model
    add_price("embedder", input="1")
    add_price("chat-large", "another", input="9")
    store(call("a", model="chat-large-eu"))
    url = Page(admin_client.get("/admin/unpriced/")).links["Add an alias"]
    assert [model.name for model in admin_client.get(url).context["form"].models.values()] == ["chat-large", "embedder"]
    assert "This affects 1 stored call of chat-large-eu" in submit(admin_client, url, target=chat.pk).text
    assert cost_of("b", model="chat-large-eu") == 2


def test_a_proxys_model_can_start_from_its_makers_rates(admin_client, catalogue):
    url = Page(admin_client.get(ADD, {"provider": "our-proxy", "model": "gpt-4o"})).links["Start from openai's rates"]
    submit(admin_client, url)
    assert cost_of("a", provider="our-proxy", model="gpt-4o") == Decimal("2.5")


def test_an_approximate_cost_names_its_missing_rate_and_leads_to_the_price_that_lacks_it(admin_client):
    add_price(input="3")
    add_price(tenant="acme", input="2")
    store(call("a", serviceTier="batch", usage={"inputTokens": 10, "outputTokens": 0, "webSearches": 2}))
    page = Page(admin_client.get("/admin/unpriced/"))
    assert "No rate for web search; no batch price was in force" in page.text
    submit(admin_client, page.links["Add the rate"], webSearch="10", v0_service_tier="batch", v0_input="1")
    assert "The price book has it now" in Page(admin_client.get("/admin/unpriced/")).text


def test_the_unpriced_page_gives_each_reason_and_filters_by_tenant(admin_client):
    store(call("a", model=None), call("b", tenant="globex", response={"strange": True}))
    assert "No model named" in Page(admin_client.get("/admin/unpriced/")).text
    text = Page(admin_client.get("/admin/unpriced/", {"tenant": "globex"})).text
    assert "Usage unknown" in text
    assert "No model named" not in text


def test_callers_names_stay_text(admin_client):
    name = '<img src=x onerror="go()">'
    store(call("a", model=name, provider=name))
    add = Page(admin_client.get("/admin/unpriced/")).links["Add a price"]
    responses = [admin_client.get(url) for url in ("/admin/unpriced/", add)]
    responses.append(admin_client.post(add, Page(responses[1]).fields | {"input": "0.000001"}, follow=True))
    responses += [admin_client.get(url) for url in (MODELS, PRICES, "/admin/price-history/")]
    for response in responses:
        assert b"&lt;img src=x" in response.content
        assert b"<img src=x" not in response.content


def test_a_viewer_sees_prices_and_changes_none(client, django_user_model):
    price = add_price(input="3")
    viewer = django_user_model.objects.create_user("viewer", is_staff=True)
    client.force_login(viewer)
    readable = [MODELS, PRICES, model_page(), change(price), "/admin/price-history/", "/admin/unpriced/"]
    readable += [f"{PRICES}{price.pk}/history/", f"{MODELS}{price.model_id}/history/"]
    assert {client.get(url, follow=True).status_code for url in readable} == {403}

    viewer.user_permissions.set(Permission.objects.filter(codename__startswith="view_"))
    assert {client.get(url, follow=True).status_code for url in readable} == {200}
    writable = [ADD, f"{MODELS}add/", change(price), model_page(), "/admin/unpriced/alias/?model=x"]
    assert {client.post(url, {"model": "m", "input": "1"}).status_code for url in writable} == {403}

    viewer.user_permissions.add(Permission.objects.get(codename="add_price"))
    assert client.post(ADD, {"provider": "acme-ai", "model": "m", "input": "1"}).status_code == 403
    assert Price.objects.get().input == 3
