"""The explain, cache, retries and what-if pages."""

import csv
import io

import pytest

from tests.helpers import add_price, call, store

NOVEMBER = {"from": "2026-11-01", "to": "2026-11-30"}


@pytest.fixture(autouse=True)
def ledger(db):
    add_price(input="3", output="15", cacheRead="0.3", cacheWrite="3.75")
    add_price("small", input="1", output="5")
    add_price("small", tenant="globex", input="0.5", output="2.5")
    written = {"inputTokens": 1000, "outputTokens": 100, "cacheWriteTokens": 1000}
    store(
        call("october", skillId="=1+1", calledAt="2026-10-20T10:00:00Z"),
        call("first try", skillId="=1+1", requestId="q", calledAt="2026-11-02T09:00:00Z"),
        call("second try", skillId="=1+1", requestId="q"),
        call("written", tenant="globex", skillId="<b>", caseId="c-1", usage=written),
    )


def downloaded(client, page, **query):
    text = client.get(f"/admin/{page}/", {**NOVEMBER, "download": page, **query}).content.decode("utf-8-sig")
    return list(csv.DictReader(io.StringIO(text)))


def test_explain_names_the_cause_and_the_skill(admin_client):
    page = admin_client.get("/admin/explain/", {**NOVEMBER, "tenant": "acme"})
    assert "more retries" in page.text
    (row,) = downloaded(admin_client, "explain", tenant="acme")
    assert [row[title] for title in ("Skill", "Before", "Now", "Retries")] == ["'=1+1", "0.0045", "0.009", "0.0045"]


@pytest.mark.parametrize(("grouping", "name"), [("day", "2026-11-02"), ("skill", "<b>"), ("case", "c-1")])
def test_the_cache_page_shows_a_loss_and_links_to_what_is_behind_it(admin_client, grouping, name):
    (row,) = downloaded(admin_client, "cache", tenant="globex", groupBy=grouping)
    assert (row[grouping.capitalize()], row["Saved"]) == (name, "-0.00075")
    page = admin_client.get("/admin/cache/", {**NOVEMBER, "tenant": "globex", "groupBy": grouping})
    assert "a loss" in page.text
    assert "<b>" not in page.text
    assert admin_client.get(page.context["table"].rows[0][0].url, follow=True).status_code == 200


def test_the_retries_page_shows_what_replaced_attempts_cost(admin_client):
    first = downloaded(admin_client, "retries")[0]
    assert [first[title] for title in ("Requests", "Attempts", "Billed", "Wasted")] == ["1", "2", "0.009", "0.0045"]


def test_what_if_over_all_tenants_gives_each_its_own_price(admin_client):
    page = admin_client.get("/admin/what-if/", {**NOVEMBER, "model": "small", "provider": "acme-ai"})
    # Two calls at $0.0015, and globex's at $0.00075.
    assert f"{page.context['report'].what_if_cost_usd.normalize()}" == "0.00375"


def test_what_if_names_a_model_that_has_no_price(admin_client):
    assert "has no price" in admin_client.get("/admin/what-if/", {"model": "unheard-of"}).text
