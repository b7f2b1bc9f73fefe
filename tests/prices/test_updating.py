"""`load_prices --update`, against a stand-in for genai-prices' server."""

import copy
import dataclasses
import io
import json
import threading
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from django.core.management import CommandError, call_command
from genai_prices import UpdatePrices, types
from genai_prices.data_snapshot import DataSnapshot, get_snapshot, set_custom_snapshot

from tests.admin.price_pages import Page
from tests.helpers import call, store
from usage.installation import prepare
from usage.models import Call, Price, PriceBookState
from usage.prices import catalogue
from usage.prices.catalogue_download import listing_from
from usage.prices.catalogue_sync import load_prices, update_daily

MODELS = "/admin/usage/llmmodel/"
CUT = {"constraint": {"start_date": "2026-06-01"}, "prices": {"input_mtok": 1}}


def model(name, prices=None, **fields):
    return {"id": name, "match": {"equals": name}, "prices": prices or {"input_mtok": 2}, **fields}


def published(*models):
    return [{"id": "openai", "name": "OpenAI", "api_pattern": "", "models": list(models)}]


INSTALLED = published(model("a"), model("b", [{"prices": {"input_mtok": 2}}, CUT]))
NEWER = published(model("a", {"input_mtok": 3}), INSTALLED[0]["models"][1], model("c"))


def install(data):
    set_custom_snapshot(DataSnapshot(listing_from(json.dumps(data).encode()), from_auto_update=False))


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        body = self.server.body
        self.send_response(self.server.status)
        if self.server.modified:
            self.send_header("Last-Modified", self.server.modified)
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture
def publisher(settings):
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.body, server.status, server.modified, server.requests = copy.deepcopy(NEWER), 200, None, 0
        settings.PRICES_URL = server.url = f"http://127.0.0.1:{server.server_port}/v1/prices"
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def server(db, publisher):
    install(INSTALLED)
    load_prices()
    yield publisher
    set_custom_snapshot(None)


def load(*arguments):
    call_command("load_prices", *arguments, stdout=(out := io.StringIO()))
    return " ".join(out.getvalue().split())


def priced(name, **fields):
    Call.objects.all().delete()
    store(call(str(fields) + name + str(Price.objects.count()), 10**6, 0, provider="openai", model=name, **fields))
    return Call.objects.values_list("cost_usd", "approximate").get()


def test_an_update_is_loaded_and_neither_a_restart_nor_a_plain_load_reverts_it(server):
    assert "1 added, 1 changed, 1 unchanged" in load("--update", "--url", server.url)
    prepare()
    assert "stays" in load()
    assert priced("a") == (3, False)
    assert "0 added, 0 changed" in load("--update")
    load("--force")
    assert priced("a") == (2, False)


@pytest.mark.parametrize(("extra", "cost"), [([], 3), ([model("c"), model("d")], 2)])
def test_a_new_package_replaces_a_download_only_if_it_knows_more(server, extra, cost):
    load("--update")
    install(published(*INSTALLED[0]["models"], *extra))
    PriceBookState.objects.update(catalogue_version="an earlier one")
    prepare()
    assert priced("a") == (cost, False)


REFUSED = {
    "not valid JSON": b"<html>",
    "not a genai-prices catalogue": {"message": "hello"},
    "lists no model": [],
    "between 0 and": published(*NEWER[0]["models"], model("d", {"input_mtok": -1})),
    "matching rule": published(*NEWER[0]["models"], model("d", match={"sounds_like": "d"})),
    "unterminated": published(*NEWER[0]["models"], model("d", match={"regex": "("})),
    "cannot be stored": published(*NEWER[0]["models"], model("C")),
    "lacks 1 model and 0 price changes": published(model("b", INSTALLED[0]["models"][1]["prices"])),
    "lacks 0 models and 1 price change": published(model("a", {"input_mtok": 9}), model("b")),
}


@pytest.mark.parametrize(("cause", "body"), REFUSED.items(), ids=REFUSED)
def test_a_bad_or_older_download_changes_nothing_and_says_why(server, cause, body):
    before, server.body = list(Price.objects.order_by("id").values()), body
    with pytest.raises(CommandError, match=f"No price was changed: .*{cause}"):
        load("--update")
    assert list(Price.objects.order_by("id").values()) == before


def test_an_older_download_shows_by_its_date_or_by_having_been_replaced(server):
    server.modified, server.body = "Tue, 01 Dec 2026 10:00:00 GMT", copy.deepcopy(INSTALLED)
    server.body[0]["models"][0]["prices"] = {"input_mtok": 4}
    load("--update")
    server.modified, server.body = "Sun, 01 Nov 2026 10:00:00 GMT", NEWER
    with pytest.raises(CommandError, match="published on 2026-11-01"):
        load("--update")
    server.modified, server.body = None, INSTALLED
    with pytest.raises(CommandError, match="has replaced"):
        load("--update")
    assert priced("a") == (4, False)
    load("--update", "--force")
    assert priced("a") == (2, False)


def test_a_short_list_is_taken_if_it_has_news_and_leaves_the_rest_as_it_was(catalogue, publisher):
    publisher.body = published(model("gpt-4-32k", {"input_mtok": 60, "output_mtok": 120}))
    publisher.body[0]["models"][0]["match"] = {"starts_with": "gpt-4-32k"}
    with pytest.raises(CommandError, match="nothing new"):
        load("--update")
    publisher.body = published(model("gpt-4o", {"input_mtok": 7}))
    assert "0 added, 1 changed" in load("--update")
    prepare()
    assert priced("gpt-4o") == (7, False)
    store(call("guessed", 10**6, 0, provider=None, model="gpt-4o-mini-2024-07-18"))
    assert Call.objects.get(external_id="guessed").cost_usd == Decimal("0.15")


def test_the_schedule_stays_off_the_network_unless_it_is_turned_on(server, settings):
    update_daily()
    assert server.requests == 0
    settings.UPDATE_PRICES = True
    update_daily()
    assert priced("c") == (2, False)


def test_the_models_page_gives_the_age_and_updates_the_catalogue(server, admin_client):
    assert "The last price change that it knows of was" in Page(admin_client.get(MODELS)).text
    server.status = 503
    assert "answered 503" in Page(admin_client.post("/admin/prices/update-catalogue/", follow=True)).text
    assert "failed" in Page(admin_client.get(MODELS)).text
    server.status = 200
    text = Page(admin_client.post("/admin/prices/update-catalogue/", follow=True)).text
    assert ("1 model added, 1 changed" in text, "downloaded today" in text, "failed" in text) == (True, True, False)


def test_a_unit_or_condition_that_we_cannot_model_makes_its_calls_approximate(server):
    weekends = {"constraint": {"start_time": "01:00:00Z", "end_time": "02:00:00Z", "weekdays": [6]}, "prices": {}}
    variants = [
        {"when": {"service_tier": "flex", "region": "eu"}, "prices": {"input_mtok": 9}},
        {"when": {"service_tier": "flex"}, "prices": {"input_mtok": 1}},
    ]
    server.body[0]["models"] += [
        model("pixels", {"input_mtok": 2, "input_pixels_mcount": 5}),
        model("weekends", [{"prices": {"input_mtok": 2}}, weekends]),
        model("regional", price_variants=variants),
    ]
    server.body = {"units": {}, "providers": server.body}
    load("--update")
    assert priced("pixels") == priced("weekends") == (2, True)
    assert (priced("regional"), priced("regional", serviceTier="flex")) == ((2, False), (1, True))


def as_published(value):
    if isinstance(value, types.ModelPrice):
        return as_published(vars(value))
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.name != "extractors"]
        return {name.rstrip("_"): as_published(getattr(value, name)) for name in names}
    if isinstance(value, dict):
        return {key: as_published(item) for key, item in value.items()}
    if isinstance(value, list):
        return [as_published(item) for item in value]
    return float(value) if isinstance(value, Decimal) else value.isoformat() if hasattr(value, "isoformat") else value


def test_we_read_a_download_as_genai_prices_own_updater_does(publisher):
    chosen = [provider for provider in get_snapshot().providers if provider.id in ("openai", "deepseek", "google")]
    publisher.body = as_published(chosen)
    theirs = UpdatePrices(url=publisher.url).fetch().providers

    def rows(listing):
        return [
            (model.name, model.match, [(row.effective_from, row.variant, row.rates, row.caveat) for row in prices])
            for model, prices in catalogue.models(listing)
        ]

    assert rows(listing_from(json.dumps(publisher.body).encode())) == rows(theirs) == rows(chosen)
