"""`load_prices`, on a small catalogue that each test moves on as a new release would."""

import io
from datetime import date
from decimal import Decimal

import pytest
from django.core.management import call_command
from genai_prices import types
from genai_prices.data_snapshot import DataSnapshot, set_custom_snapshot

from tests.helpers import add_price, exact
from usage import values
from usage.models import LLMModel, Price, Provider
from usage.prices.history import changes
from usage.prices.store import current_book, default_models


@pytest.fixture(autouse=True)
def _real_catalogue_afterwards(db):
    yield
    set_custom_snapshot(None)


def rate(amount, start=None):
    constraint = start and types.StartDateConstraint(date.fromisoformat(start))
    return types.ConditionalPrice(constraint, prices=types.ModelPrice(input_mtok=Decimal(amount)))


def release(**models):
    listed = [types.ModelInfo(name, types.ClauseEquals(name), prices=prices) for name, prices in models.items()]
    set_custom_snapshot(DataSnapshot([types.Provider("openai", "OpenAI", "", models=listed)], from_auto_update=False))


def load(*arguments):
    call_command("load_prices", *arguments, stdout=(out := io.StringIO()))
    return exact(out.getvalue()) if arguments else " ".join(out.getvalue().split())


def paid(model):
    return current_book().rates("openai", model, values.moment("2026-11-02")).rates["input"]


def test_loading_again_changes_nothing():
    release(a=[rate("1")], b=[rate("2"), rate("3", "2026-01-01")])
    assert load("--json")["added"] == ["openai/a", "openai/b"]
    rows = list(Price.objects.order_by("id").values())
    assert "0 added, 0 changed, 2 unchanged" in load()
    assert list(Price.objects.order_by("id").values()) == rows


def test_a_new_release_says_what_changed_and_keeps_what_it_left_out():
    release(a=[rate("1")], gone=[rate("7")])
    load()
    release(a=[rate("1"), rate("0.5", "2026-01-01")], new=[rate("9")])
    text = load()
    assert "Added: openai/new." in text
    assert "openai a input $1.00 → $0.50" in text
    assert (paid("a"), paid("gone"), paid("new")) == (0.5, 7, 9)
    assert [(change.author, change.words) for change in changes(10)] == [
        ("The catalogue", "Set the catalogue's price from 2026-01-01: input $0.50")
    ]


def test_an_admins_prices_aliases_tiers_and_defaults_survive_a_new_release():
    release(a=[rate("1")])
    load()
    add_price("a", "openai", input="0.8")
    LLMModel.objects.update(aliases=["prod"], tier="premium")
    Provider.objects.update(default_model="a")
    release(a=[rate("3")])
    load()
    assert paid("a") == paid("prod") == Decimal("0.8")
    assert (LLMModel.objects.get().tier, default_models()) == ("premium", {"openai": "a"})


def test_an_admins_price_is_reported_from_when_the_catalogue_moves_until_it_is_edited():
    release(a=[rate("1")])
    load()
    own = add_price("a", "openai", tenant="acme", input="0.8")
    assert load("--json")["overtaken"] == []
    release(a=[rate("0.5")])
    load()
    # An upgrade loads the catalogue with nobody watching, so a later run must still tell.
    assert "openai a acme always always input $0.80 → $0.50" in load()
    own.input = Decimal("0.4")
    own.save()
    assert load("--json")["overtaken"] == []


def test_an_admins_price_older_than_the_catalogues_newest_is_reported():
    release(a=[rate("1"), rate("0.5", "2026-06-01")])
    load()
    add_price("a", "openai", start="2026-01-01", input="0.8")
    [row] = load("--json")["overtaken"]
    assert (row["ownFrom"], row["catalogueFrom"]) == ("2026-01-01T00:00:00Z", "2026-06-01T00:00:00Z")


def test_a_model_that_an_admin_added_first_keeps_its_price_when_the_catalogue_gains_it():
    add_price("a", "openai", input="0.8")
    release(a=[rate("1")])
    assert [row["model"] for row in load("--json")["overtaken"]] == ["a"]
    assert paid("a") == paid("a-2026-02-15") == Decimal("0.8")
