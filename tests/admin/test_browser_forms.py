"""Double clicks, reloads, edits after a preview, the keyboard, and narrow screens."""

from datetime import timedelta

import pytest
import requests
from playwright.sync_api import expect

from tests.admin.browser import log_in, needs_chromium
from tests.admin.browser import page as page
from usage.period import today

pytestmark = needs_chromium

LAST_MONTH = today().replace(day=1) - timedelta(days=1)
LONG_ID = "a.rather.long.address.of.somebody@engineering.subsidiary.example.org"
CUT_OFF = """selector => [...document.querySelectorAll(selector)].filter(cell => {
    if (!cell.checkVisibility() || !cell.textContent.includes("$")) return false;
    const frame = cell.closest(".ct-scroll, .ct-card").getBoundingClientRect();
    const text = document.createRange();
    text.selectNodeContents(cell);
    const right = text.getBoundingClientRect().right;
    return right > Math.min(frame.right, cell.getBoundingClientRect().right, innerWidth) + 1;
}).map(cell => cell.textContent.trim())"""
SCROLLING_TABLES = "[...document.querySelectorAll('.ct-scroll')].filter(t => t.scrollWidth > t.clientWidth).length"
WIDER_THAN_THE_WINDOW = """() => [...document.querySelectorAll("#content :is(select, a, input)")]
    .filter(each => each.checkVisibility() && each.getBoundingClientRect().right > innerWidth + 1).length"""


@pytest.fixture
def ask(live):
    def ask(path, body=None):
        headers = {"Authorization": f"Bearer {live.key}"}
        reply = requests.request("POST" if body else "GET", f"{live.url}/api/{path}", json=body, headers=headers)
        reply.raise_for_status()
        return reply.json()

    return ask


def costing(tenant, id, dollars, day=LAST_MONTH, **fields):
    names = {"tenant": tenant, "provider": "in-house", "model": "house-model-with-a-long-name-2026"}
    usage = {"inputTokens": 2_000_000, "outputTokens": 1_000}
    return {"id": id, "calledAt": f"{day}T00:00:01Z", "usage": usage, "reportedCostUsd": dollars, **names, **fields}


def double_click(page, name):
    with page.expect_navigation():
        page.get_by_role("button", name=name, exact=True).dblclick()


def test_an_edit_after_a_preview_is_shown_before_it_is_applied_and_a_double_click_applies_it_once(ask, page):
    ask("calls", [costing("edited", "old", "1.00"), costing("edited", "new", "2.00", today())])
    log_in(page)
    page.goto("/admin/delete-calls/")
    page.get_by_label("Tenant").select_option("edited")
    double_click(page, "Preview")
    expect(page.locator("#outcome")).to_contain_text("Would remove 2 calls ($3.00)")

    page.get_by_label("From").fill(str(today()))
    page.get_by_role("button", name="Apply").click()
    expect(page.locator("#main")).to_contain_text("Something has changed since that preview")
    expect(page.locator("#outcome")).to_contain_text("Would remove 1 call ($2.00)")

    double_click(page, "Apply")
    expect(page.locator("#outcome")).to_contain_text("Removed 1 call ($2.00)")
    assert [call["id"] for call in ask("calls?tenant=edited")["results"]] == ["old"]
    page.goto("/admin/delete-calls/")
    expect(page.locator("#jobs").get_by_text("calls of edited")).to_have_count(1)


def test_a_double_click_saves_one_budget_and_gives_one_top_up(ask, page):
    ask("calls", [costing("clicked", "a", "1.00")])
    log_in(page)
    page.goto("/admin/usage/budget/add/?user_id=double-clicker")
    page.locator("[name=hard_limit]").fill("1000000")
    double_click(page, "Save and continue editing")
    page.locator(".ct-top-up [name=amount]").fill("5")
    page.locator(".ct-top-up [name=tenant]").fill("clicked")
    double_click(page, "Top up")
    [budget] = [each for each in ask("budgets?tenant=clicked")["results"] if each.get("userId") == "double-clicker"]
    assert budget["topUp"] == 5

    double_click(page, "Remove")
    expect(page.locator("#main")).to_contain_text("The top-up of $5.00 for clicked was removed")
    page.goto(f"/admin/usage/budget/{budget['id']}/delete/")
    double_click(page, "Yes, I’m sure")
    expect(page.locator("#main")).to_contain_text("was deleted successfully")


def test_a_double_click_shows_the_new_key_and_a_reload_makes_no_other(page):
    log_in(page)
    page.goto("/admin/connect/?with=rest")
    page.get_by_label("Name").fill("clicked twice")
    double_click(page, "Make a key")
    expect(page.get_by_role("status").first).to_contain_text("is in the lines below")
    page.reload()
    expect(page.locator("#main")).to_contain_text("carried out only once")
    page.goto("/admin/usage/apikey/?q=clicked")
    expect(page.locator("#result_list tbody tr")).to_have_count(1)


def test_a_double_click_uploads_imports_and_closes_once(ask, page):
    table = f"tenant,calledAt,model,inputTokens,outputTokens,reportedCostUsd\nuploaded,{LAST_MONTH},house,1,1,4\n"
    log_in(page)
    page.goto("/admin/import/")
    page.get_by_label("File").set_input_files({"name": "twice.csv", "mimeType": "text/csv", "buffer": table.encode()})
    double_click(page, "Upload and preview")
    double_click(page, "Import")
    expect(page.locator("#content")).to_contain_text("Succeeded")
    page.goto("/admin/import/")
    expect(page.get_by_text("twice.csv")).to_have_count(1)

    page.on("dialog", lambda dialog: dialog.accept())
    page.goto("/admin/statements/tenant/?tenant=uploaded")
    double_click(page, "Close this statement")
    expect(page.locator("#main")).to_contain_text(f"Statements closed for {LAST_MONTH:%Y-%m}: 1.")
    assert ask("workspaces/uploaded/statements/lastMonth")["totalUsd"] == 4


def test_arrow_keys_walk_through_a_list_without_leaving_the_page(ask, page):
    ask("calls", [costing("keyboard", "a", "1.00", today())])
    log_in(page)
    page.goto("/admin/explore/?tenant=keyboard&groupBy=day")
    for name in ("filter", "groupBy"):
        page.locator(f"[name={name}]").focus()
        page.keyboard.press("ArrowDown")
        page.keyboard.press("ArrowDown")
        expect(page.locator(f"[name={name}]")).to_be_focused()
    page.locator("[name=value]").fill("(none)")
    page.keyboard.press("Enter")
    page.wait_for_url("**groupBy=month*")


def test_a_budgets_sentence_follows_what_is_typed(ask, page):
    ask("calls", [costing("typed", "a", "7.00", today(), runId="the-long-one")])
    log_in(page)
    page.goto("/admin/usage/budget/add/")
    page.get_by_label("Who").select_option("all")
    expect(page.locator("[name=tenant]")).to_be_hidden()
    page.get_by_label("May spend").fill("5")
    page.locator("[name=level]").select_option("run")
    page.get_by_label("Named").fill("the-long-one")
    preview = page.locator("#budget-preview")
    expect(preview).to_contain_text("All tenants together may spend $5.00 in total on run the-long-one.")
    expect(preview).to_contain_text("It would refuse now: run the-long-one in all tenants, at $7.00.")
    expect(preview).to_contain_text("can take all the room")


def test_the_revert_page_works_without_a_script_error(ask, page):
    budget = ask("budgets", {"tenant": "reverted", "hardLimit": 10})
    log_in(page)
    page.goto(f"/admin/usage/budget/{budget['id']}/history/")
    page.locator("#change-history a").click()
    expect(page.locator("[name=hard_limit]")).to_have_value("10")
    double_click(page, "Revert")
    expect(page.locator("#main")).to_contain_text("was changed successfully")


@pytest.mark.parametrize("width", [1280, 390])
def test_amounts_are_whole_and_in_sight(ask, page, width):
    labels = {"phase": "first-draft", "userId": LONG_ID, "skillId": "summarise-the-quarterly-report", "caseId": LONG_ID}
    calls = [
        costing("narrow", str(day), "1216.42", day, runId=f"{LONG_ID}-{day}", **labels) for day in (today(), LAST_MONTH)
    ]
    ask("calls", calls)
    log_in(page)
    page.set_viewport_size({"width": width, "height": 800})
    for address in (
        "anomalies/?reason=runCost&",
        "usage/call/",
        "explore/?groupBy=userId,baseModel&period=today&",
        "statements/tenant/",
    ):
        page.goto(f"/admin/{address}{'' if '?' in address else '?'}tenant=narrow")
        expect(page.locator("#content td").filter(has_text="$1,216").first).to_be_attached()
        assert (address, page.evaluate(CUT_OFF, "#content td")) == (address, [])
        assert width < 1280 or page.evaluate(SCROLLING_TABLES) == 0
    page.goto("/admin/auth/group/add/")
    assert page.evaluate(WIDER_THAN_THE_WINDOW) == 0


def test_every_column_of_the_list_of_budgets_fits_a_laptops_window(ask, page):
    ask("calls", [costing("customer-success", "a", "1216.42", today(), userId=LONG_ID)])
    ask("budgets", {"tenant": "customer-success", "userId": "*", "softLimit": 2000, "hardLimit": 2500})
    ask("budgets", {"tenant": "customer-success", "unit": "tokens", "softLimit": 15_000_000, "hardLimit": 20_000_000})
    log_in(page)
    page.set_viewport_size({"width": 1280, "height": 800})
    page.goto("/admin/usage/budget/?q=customer-success")
    expect(page.locator("#result_list tbody tr")).to_have_count(2)
    assert page.locator("#result_list").evaluate("table => table.offsetWidth <= table.parentElement.clientWidth")
