from decimal import Decimal

from tests.admin.price_pages import ADD, Page, cost_of, submit
from tests.helpers import add_price, call, store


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
