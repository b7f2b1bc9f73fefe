import pytest
from django.contrib.auth.models import Permission
from django.db import connection
from django.test.utils import CaptureQueriesContext

from tests.admin.price_pages import ADD, MODELS, PRICES, Page, change, cost_of, listed, model_page, submit
from tests.helpers import add_price, call, store
from usage.models import LLMModel, Price, Provider
from usage.prices.store import default_models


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
