"""A click leads to the total that was clicked, and Back to the choices that the figures are for."""

import pytest
import requests
from playwright.sync_api import expect

from tests.admin.browser import log_in, needs_chromium
from tests.admin.browser import page as page

pytestmark = needs_chromium

DAYS = "tenant=totals&from=2026-09-28&to=2026-10-04"
SEGMENTS = """() => {
    const box = document.querySelector(".ct-chart"), chart = Chart.getChart(box.querySelector("canvas"));
    const series = JSON.parse(box.querySelector("script").textContent).series;
    return series.flatMap((each, number) => chart.getDatasetMeta(number).data.flatMap((bar, place) =>
        each.heights[place] ? [{label: each.label, text: each.texts[place], ...bar.getCenterPoint()}] : []));
}"""


@pytest.fixture
def filled(live, page):
    """Ten models in one week that has two months. Model 3 costs $13 on the first day and $26 on the last."""
    calls = [
        {"id": f"{day}-{n}", "tenant": "totals", "calledAt": f"{day}T12:00:00Z", "provider": "in-house"}
        | {"model": f"m{n}", "skillId": f"s{n % 2}", "runId": day, "caseId": "c", "tags": {"team": f"t{n}"}}
        | {"reportedCostUsd": (10 + n) * factor, "usage": {"inputTokens": 5, "outputTokens": 5}}
        for day, factor in (("2026-09-29", 1), ("2026-10-02", 2))
        for n in range(10)
    ]
    calls.append(calls[0] | {"tenant": "other-totals", "skillId": "elsewhere"})
    requests.post(
        f"{live.url}/api/calls", json=calls, headers={"Authorization": f"Bearer {live.key}"}
    ).raise_for_status()
    log_in(page)
    return page


def expect_total(page, total):
    place = "#explore tfoot" if "/explore/" in page.url else "#total"
    expect(page.locator(place)).to_contain_text(total)


@pytest.mark.parametrize(
    "address",
    ["?", *(f"explore/?groupBy={by}&" for by in ("week,month", "month,day", "day,baseModel", "skillId,tag:team"))],
)
def test_a_segment_of_a_chart_leads_to_its_total(filled, address):
    filled.goto(f"/admin/{address}{DAYS}")
    segments = filled.evaluate(SEGMENTS)
    for segment in (segments[0], segments[-1]):
        with filled.expect_navigation():
            filled.locator(".ct-chart canvas").first.click(position={"x": segment["x"], "y": segment["y"]})
        expect_total(filled, segment["text"])
        filled.go_back()


def test_a_row_leads_to_its_total(filled):
    for month, total in (("2026-09", "$145.00"), ("2026-10", "$290.00")):
        filled.goto(f"/admin/explore/?groupBy=month,week&{DAYS}")
        filled.get_by_role("link", name=month, exact=True).click()
        expect_total(filled, total)
    filled.goto(f"/admin/usage/run/?skill=s1&{DAYS}")
    filled.get_by_role("link", name="2026-09-29", exact=True).click()
    filled.get_by_role("link", name="See all").click()
    expect_total(filled, "$75.00")


def test_after_back_the_drop_downs_name_what_the_figures_are_for(filled):
    for address, name, choice in (("", "tenant", "other-totals"), ("", "period", "7d"), ("usage/call/", "model", "m1")):
        filled.goto(f"/admin/{address}?{DAYS}")
        drop_down = filled.locator(f"#content select[name={name}]")
        before = drop_down.input_value()
        with filled.expect_navigation():
            drop_down.select_option(choice)
        filled.go_back()
        # A browser restores a form a moment after the page has loaded.
        filled.wait_for_timeout(300)
        assert (name, drop_down.input_value()) == (name, before)


def test_forms_and_tables_show_whose_figures_they_have(filled):
    filled.goto(f"/admin/what-if/?skill=elsewhere&{DAYS}")
    expect(filled.locator("select[name=skill]")).to_have_value("elsewhere")
    filled.goto("/admin/cache/?groupBy=case&from=2026-09-28&to=2026-10-04")
    filled.get_by_role("row").filter(has_text="other-totals").get_by_role("link", name="c").click()
    expect_total(filled, "$10.00")
