"""A month's end for the demo: a discount, bills with gaps and reserved capacity to find, and closed statements."""

from datetime import timedelta
from decimal import Decimal

from django.db.models import Sum

from usage.billing.bills.exports import ANTHROPIC, FIXED, Export, Line
from usage.billing.bills.store import store_export
from usage.billing.reconciliation.gap_alerts import alert_on_gaps
from usage.billing.statements.charges import CENT
from usage.billing.statements.closing import close_month
from usage.currencies import put_rate
from usage.models import ClosedStatement, Discount, FixedCharge, Invoice, Tenant
from usage.period import ONE_DAY, Period, today
from usage.reports.totals import daily_spend
from usage.sources.rest.ingest import ingest

MARKUPS = {"acme": 20, "initech": 15}
EURO_RATES = ("0.92", "0.9")
UNTRACKED_MODEL = "claude-opus-4-1"
# The provider gives this discount, and nobody has entered it.
DISCOUNTED_MODEL, SHARE_BILLED = "claude-haiku-4-5", Decimal("0.85")
AZURE_METERS = {
    "gpt-4o-mini": "Azure OpenAI | gpt-4o-mini-0718-Inp-glbl Tokens",
    "gpt-5-mini": "Azure OpenAI GPT5 | GPT 5 Mini Inpt Glbl 1M Tokens",
}
# Nobody has entered this either, so Reconcile offers to.
RESERVED, RESERVED_A_DAY = "Azure OpenAI | Provisioned Managed Global Unit", Decimal(2)


def add_discount() -> None:
    """Add it before the calls, so that they are priced with it, and only once, so that a visitor's edits last."""
    if not Discount.history.exists():
        Discount.objects.create(percent=10, provider="openai")


def add_month_end() -> None:
    """Close last month, once. globex stays open, since it has unpriced calls."""
    if ClosedStatement.objects.exists():
        return
    month = Period.parse_month("lastMonth")
    for first, per_usd in zip((month.first, month.last + ONE_DAY), EURO_RATES, strict=True):
        put_rate({"currency": "EUR", "month": f"{first:%Y-%m}", "perUsd": per_usd}, "the demo")
    Tenant.objects.filter(slug="initech").update(currency="EUR")
    FixedCharge.objects.create(name="Team seats", provider=ANTHROPIC, amount=60, from_month=month.first)
    for tenant in Tenant.objects.filter(slug__in=MARKUPS):
        tenant.markup_percent = MARKUPS[tenant.slug]
        tenant.save()
        close_month(tenant, month, "the demo")
    _add_late_call(month)
    _add_clouds_bill(month)
    _add_bill(Period(month.first, today() - 2 * ONE_DAY))
    google = daily_spend(month, None).filter(provider="google").aggregate(cost=Sum("cost_usd", default=0))["cost"]
    Invoice.objects.create(provider="google", month=month.first, total_usd=google.quantize(CENT))


def _add_late_call(month: Period) -> None:
    """A call in the closed month, which becomes an adjustment on this month's statement."""
    call = {
        "id": "late-report",
        "tenant": "acme",
        "calledAt": month.end - timedelta(hours=1),
        "model": "claude-sonnet-4-5",
        "skillId": "pipeline-hygiene",
        "phase": "synthesize",
        "usage": {"inputTokens": 4_200, "outputTokens": 900},
        "metadata": {"generated": True},
    }
    ingest([call])


def _add_clouds_bill(month: Period) -> None:
    export = Export("azure")
    spend = daily_spend(month, None).filter(provider="azure").values_list("day", "model").annotate(Sum("cost_usd"))
    for day, model, cost in spend:
        export.add(Line(day, "Production", AZURE_METERS[model], cost, rounded=False))
    for day in month.each_day:
        export.add(Line(day, "Production", RESERVED, RESERVED_A_DAY, FIXED))
    store_export(export, "generated-demo-focus.csv")


def _add_bill(days: Period) -> None:
    export = Export(ANTHROPIC)
    spend = daily_spend(days, None).filter(provider=ANTHROPIC).values_list("day", "model").annotate(Sum("cost_usd"))
    for day, model, cost in spend:
        billed = cost * SHARE_BILLED if model == DISCOUNTED_MODEL else cost
        export.add(Line(day, "Default", model, billed.quantize(CENT)))
    for age, dollars in {9: "6.40", 10: "11.85"}.items():
        export.add(Line(days.first + ONE_DAY * age, "Default", UNTRACKED_MODEL, Decimal(dollars)))
    store_export(export, "generated-demo-bill.csv")
    alert_on_gaps(days)
