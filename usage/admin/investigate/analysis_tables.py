"""The tables of the explain, cache and retries pages."""

from usage.admin.widgets.selection import Selection
from usage.admin.widgets.spend_tables import total_cost_cell
from usage.admin.widgets.tables import Cell, Column, Table, count, money, share
from usage.formatting import UNKNOWN, signed_dollars
from usage.ledger.dimensions import DAY, HOUR, USER, dimension_named
from usage.replies import NONE_KEY
from usage.reports.cache import CacheFigures, CacheReport
from usage.reports.contributors import Contributor, telling
from usage.reports.explain import Explanation
from usage.reports.retries import Retries
from usage.reports.totals import OTHER, Figures

ROWS_SHOWN = 200
MOST_DAYS_BY_HOUR = 2


def changes(report: Explanation, selection: Selection) -> Table:
    titles = ["Change", *(driver.label for driver in report.drivers)]
    columns = [
        Column("Skill"),
        money("Before"),
        money("Now"),
        *(Column(t, signed_dollars, "ct-number") for t in titles),
    ]
    rows = []
    for skill in report.by_skill:
        own = {driver.driver: driver.change_usd for driver in skill.drivers}
        figures = [skill.previous_cost_usd, skill.current_cost_usd, skill.change_usd]
        rows.append([_skill(skill.skill_id, selection), *figures, *(own[each.driver] for each in report.drivers)])
    empty = "There are no priced calls in either period. Choose a longer one."
    return Table("explain", "By skill", columns, rows, empty, ROWS_SHOWN, stacks=True)


def contributors(report: Explanation, selection: Selection) -> Table:
    columns = [Column("Kind"), Column("Name", style="ct-name"), money("Before"), money("Now")]
    rows = [
        [
            *(dimension_named(each.dimension).title, _contributor(each, selection)),
            *(each.previous_cost_usd, each.current_cost_usd, each.change_usd),
        ]
        for each in telling(report.contributors, report.previous_cost_usd, report.current_cost_usd)
    ]
    columns.append(Column("Change", signed_dollars, "ct-number"))
    empty = "No user, case, tag, skill or model stands out."
    return Table("contributors", "Where most of the change came from", columns, rows, empty, stacks=True)


def _contributor(contributor: Contributor, selection: Selection) -> Cell:
    """A contributor's name, linked to the period in which it spent more."""
    if contributor.change_usd < 0:
        selection = Selection(selection.tenant, selection.period.previous)
    tenant = contributor.tenant or selection.tenant
    text = contributor.value if selection.tenant or not tenant else f"{contributor.value} ({tenant})"
    if contributor.dimension == USER.name:
        return Cell(text, selection.link("users", tenant=tenant, user=contributor.value))
    by = HOUR if selection.period.length <= MOST_DAYS_BY_HOUR else DAY
    return Cell(
        text, selection.link("explore", tenant=tenant, groupBy=by.name, **{contributor.dimension: contributor.value})
    )


def cache_savings(report: CacheReport, selection: Selection) -> Table:
    columns = [
        Column(report.group_by.capitalize()),
        *map(count, ("Tokens read", "Tokens written", "Uncached")),
        share("Hit rate"),
        money("Saved"),
        count("App cache hits"),
        money("Saved by them"),
    ]
    groups = report.rows[::-1] if report.group_by == "day" else [*report.rows]
    if report.rest:
        groups.append(report.rest)
    rows = [
        [
            OTHER if row is report.rest else _cache_group(row, selection),
            *(row.cache_read_tokens, row.cache_write_tokens, row.uncached_input_tokens, row.hit_rate),
            Cell(row.savings_usd, remark="a loss" if row.savings_usd < 0 else ""),
            *(row.app_cache_hits, row.app_cache_savings_usd),
        ]
        for row in groups
    ]
    if report.group_by == "case" and not selection.tenant:
        columns.insert(1, Column("Tenant"))
        for cells, row in zip(rows, groups, strict=True):
            cells.insert(1, row.tenant or "")
    return Table("cache", f"By {report.group_by}", columns, rows, limit=ROWS_SHOWN + 1, stacks=True)


def attempts(report: Retries, selection: Selection) -> Table:
    each = Column("Attempts a request", lambda ratio: UNKNOWN if ratio is None else f"{ratio:.2f}", "ct-number")
    columns = [Column("Skill"), count("Requests"), count("Attempts"), each, money("Billed"), money("Wasted")]
    rows = [
        [
            _skill(row.skill_id, selection),
            *(row.requests, row.attempts, row.attempts_per_request),
            total_cost_cell(
                Figures(calls=row.attempts, unpriced_calls=row.unpriced_calls, cost_usd=row.billed_cost_usd)
            ),
            None if row.is_unpriced else row.wasted_cost_usd,
        ]
        for row in report.by_skill
    ]
    return Table("retries", "By skill", columns, rows, limit=ROWS_SHOWN, stacks=True)


def _skill(skill_id: str | None, selection: Selection) -> Cell:
    if skill_id and skill_id != OTHER:
        return Cell(skill_id, selection.link("skill", skill=skill_id))
    return Cell(skill_id or NONE_KEY)


def _cache_group(row: CacheFigures, selection: Selection) -> Cell:
    if row.day:
        that_day = {"period": None, "from": row.day, "to": row.day}
        return Cell(row.day, selection.link("cache", groupBy="skill", **that_day))
    if row.case_id:
        tenant = row.tenant or selection.tenant
        return Cell(row.case_id, selection.link("admin:usage_call_changelist", case=row.case_id, tenant=tenant))
    return _skill(row.skill_id or None, selection)
