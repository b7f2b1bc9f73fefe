"""Which stored bills count, and which of their days are settled."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from datetime import date, timedelta

from django.db.models import Count, Exists, Min, OuterRef, Q, QuerySet, Subquery, Sum
from django.db.models.functions import Least

from usage.billing.bills.exports import Cut
from usage.days import utc_midnight
from usage.errors import shown
from usage.models import Bill, BillingAccount
from usage.period import ONE_DAY, Period

SETTLES_AFTER = timedelta(hours=24)
"""Counted from the end of a day. Providers' reports lag by hours."""

BY_MONTH = "It is left out here: compare by month."

ProviderDay = tuple[date, str]
Providers = str | Collection[str] | None
"""One provider, some, or with None all."""

_SYNCED = Bill.objects.filter(day=OuterRef("day"), provider=OuterRef("provider"), synced_from__isnull=False)
# The APIs and the exports do not name an account alike, so an upload is taken for a synced account unless whoever
# uploaded it gave it a name that no synced account has.
_ALSO_SYNCED = Q(synced_from=None) & (
    Q(Exists(_SYNCED), named=False) | Exists(_SYNCED.filter(synced_from__name__iexact=OuterRef("account")))
)


def of_providers(provider: Providers) -> Q:
    return Q(provider__in=[provider] if isinstance(provider, str) else provider) if provider else Q()


def counted_bills(period: Period, provider: Providers = None) -> QuerySet[Bill]:
    bills = _bills(period, provider).exclude(_ALSO_SYNCED)
    for month in _cut_months(period):
        as_a_whole = Bill.objects.filter(day=month.first, whole_month=True).exclude(_ALSO_SYNCED)
        bills = bills.exclude(day__range=month.days, provider__in=as_a_whole.values("provider"))
    return bills


def _cut_months(period: Period) -> list[Period]:
    """The months of which the period has only a part."""
    ends = dict.fromkeys(map(Period.month_of, period.days))
    return [month for month in ends if month.first < period.first or month.last > period.last]


def coverage_of(bills: QuerySet[Bill]) -> tuple[dict[ProviderDay, bool], dict[ProviderDay, set[Cut]]]:
    """For each billed day, whether it is settled, and what it stands for in each account's bill.

    A day is settled once it has been read long enough after its end, from every synced account.
    """
    accounts = BillingAccount.objects.filter(provider=OuterRef("provider"), enabled=True).order_by("synced_at")
    # PostgreSQL's LEAST passes over the null of a provider that has never been synced.
    read_at = Least("imported_at", Subquery(accounts.values("synced_at")[:1]))
    settled: dict[ProviderDay, bool] = {}
    cuts = defaultdict(set)
    for day, provider, *cut, earliest in bills.values_list("day", "provider", *Cut._fields).annotate(at=Min(read_at)):
        is_late_enough = earliest >= utc_midnight(day + ONE_DAY) + SETTLES_AFTER
        settled[day, provider] = settled.get((day, provider), True) and is_late_enough
        cuts[day, provider].add(Cut(*cut))
    return settled, cuts


def cut_month_warnings(period: Period, provider: Providers = None) -> Iterator[str]:
    monthly = Bill.objects.filter(of_providers(provider), day__in=[month.first for month in _cut_months(period)])
    found = monthly.filter(whole_month=True).exclude(_ALSO_SYNCED).values_list("day", "provider")
    for month, name in sorted(set(found)):
        yield f"The bill of {name} for {month:%Y-%m} has no days. {BY_MONTH}"


def overlap_warnings(period: Period, provider: Providers = None) -> Iterator[str]:
    """Warnings for the cases in which we had to guess whether two bills are of the same account."""
    if not _bills(period, provider).exclude(synced_from=None).exists():
        return
    set_aside = _bills(period, provider).filter(_ALSO_SYNCED).values_list("provider").order_by("provider")
    for name, days in set_aside.annotate(Count("day", distinct=True)):
        yield (
            f"Days on which {name} is synced, so its uploaded export is left out: {days:,}. "
            "If the export is of another organisation, upload it again under an account name of its own."
        )
    counted = counted_bills(period, provider)
    beside = counted.filter(Exists(_SYNCED), synced_from=None).values_list("provider", "account")
    for name, account in beside.order_by("provider", "account").distinct():
        yield (
            f"The export uploaded as {shown(account)} is added to what is synced from {name}. "
            "If they are one account, remove the export, or give the billing account that name."
        )
    yield from _twin_warnings(counted)


def _twin_warnings(bills: QuerySet[Bill]) -> Iterator[str]:
    """Warn of accounts with identical bills, which may be two keys of one organisation."""
    totals = (
        bills.exclude(synced_from=None)
        .values_list("provider", "day", "synced_from__name")
        .annotate(billed=Sum("items__billed_usd"))
        .filter(billed__gt=0)
        .order_by("synced_from__name")
    )
    first_with: dict[object, str] = {}
    twins = set()
    for provider, day, name, billed in totals:
        first = first_with.setdefault((provider, day, billed), name)
        if first != name:
            twins.add((first, name))
    for first, second in sorted(twins):
        yield (
            f"The billing accounts {shown(first)} and {shown(second)} billed the very same amount on a day. "
            "If they are one organisation it counts twice, so delete one."
        )


def _bills(period: Period, provider: Providers) -> QuerySet[Bill]:
    return Bill.objects.filter(of_providers(provider), day__range=period.days)
