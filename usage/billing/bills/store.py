"""The stored bills."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, datetime
from decimal import Decimal
from itertools import product
from typing import Any, NamedTuple

from django.contrib.postgres.aggregates import ArrayAgg, BoolOr
from django.db import transaction
from django.db.models import F, Func, Max, Min, OuterRef, Q, QuerySet, Subquery, Sum
from django.db.models.functions import Coalesce
from django.utils import timezone

from usage.billing.bills.exports import ALL_ACCOUNTS, USAGE, Export, Item
from usage.currencies import Rates, rates_by_currency
from usage.db.locks import lock_until_commit
from usage.errors import BadInput
from usage.formatting import USD
from usage.models import Bill, BilledItem, BillingAccount, ExchangeRate
from usage.models.fields import money
from usage.period import Period
from usage.values import MAX_NAME, PICODOLLAR


class Upload(NamedTuple):
    """What is left of one file or sync: later ones may have replaced some of its days."""

    imported_at: datetime
    provider: str
    file_name: str
    accounts: list[str]
    first: date
    last: date
    billed_usd: Decimal
    synced: bool = False


def billed_dollars(item: str = "", bill: str = "bill__") -> Coalesce:
    """An item's dollars, at its month's exchange rate as that stands. The arguments are the paths to the two."""
    rates = ExchangeRate.objects.filter(currency=OuterRef(f"{item}currency"), month__lte=OuterRef(f"{bill}day"))
    converted = F(f"{item}foreign_amount") / Subquery(rates.order_by("-month").values("per_usd")[:1])
    return Coalesce(Func(converted, template="round(%(expressions)s, 12)"), f"{item}billed_usd", output_field=money())


def store_export(export: Export, file_name: str) -> int:
    export.file_name = file_name
    return store_exports([export])


@transaction.atomic
def store_exports(exports: Sequence[Export]) -> int:
    """Replace the bills of the exports' accounts on their days. Returns how many of those days had a bill before."""
    lock_until_commit("bills")
    earlier = _replaced_by(exports)
    Bill.objects.filter(pk__in=[bill.pk for bill in earlier]).delete()
    _insert([export for export in exports if not export.only_replaces], imported_at=timezone.now())
    return len({(bill.provider, bill.day) for bill in earlier})


@transaction.atomic
def store_synced(export: Export, account: BillingAccount, since: date, read_at: datetime) -> None:
    """Replace the account's bills from `since` on."""
    lock_until_commit("bills")
    Bill.objects.filter(Q(day__gte=since) | Q(day__in=export.days), synced_from=account).delete()
    _insert([export], synced_from=account, imported_at=read_at)


def _replaced_by(exports: Sequence[Export]) -> list[Bill]:
    restated: dict[tuple[str, date, str], set[str]] = defaultdict(set)
    for export in exports:
        for day in export.days:
            for part in [export.cut.part, ""] if export.cut.part else Bill.Part.values:
                restated[export.provider, day, part] |= export.accounts
    stored = _uploaded().filter(provider__in={export.provider for export in exports})
    replaced = []
    for bill in stored.filter(day__in={day for _, day, _ in restated}):
        accounts = restated.get((bill.provider, bill.day, bill.part), set())
        if accounts and (bill.account in accounts or ALL_ACCOUNTS in accounts or bill.account == ALL_ACCOUNTS):
            replaced.append(bill)
    # A month's sum cannot be taken apart, so it goes with any one of its days.
    for provider, account, month in {(b.provider, b.account, b.day.replace(day=1)) for b in replaced if b.whole_month}:
        days = Period.month_of(month).days
        replaced += stored.filter(provider=provider, account=account, whole_month=True, day__range=days)
    return replaced


def _insert(exports: Sequence[Export], **origin: Any) -> None:
    rates = rates_by_currency({item.currency for export in exports for item in export.others} | {USD})
    bills: dict[tuple[object, ...], Bill] = {}
    items: dict[tuple[object, ...], BilledItem] = {}
    for export in sorted(exports, key=lambda export: not export.cut.whole_month):
        file_name = "".join(filter(str.isprintable, export.file_name))[:MAX_NAME]
        facts = {"provider": export.provider, "file_name": file_name, "named": export.named, **export.cut._asdict()}
        whose = (export.provider, export.cut.part)
        for account, day in product(export.accounts, export.days):
            bills.setdefault((*whose, account, day), Bill(account=account, day=day, **facts, **origin))
        for item, total in export.all_items():
            bill = bills[*whose, item.account, item.day]
            blank = BilledItem(bill=bill, name=item.name, kind=item.kind, currency=item.currency, billed_usd=0, lines=0)
            _add(items.setdefault((*whose, item), blank), item, total.amount, total.lines, rates[item.currency])
    Bill.objects.bulk_create(bills.values(), batch_size=2000)
    BilledItem.objects.bulk_create(items.values(), batch_size=2000)


def _add(stored: BilledItem, item: Item, amount: Decimal, lines: int, rates: Rates) -> None:
    if (per_usd := rates.on(item.day)) is None:
        raise BadInput(f"Nothing was stored. {rates.lacking(item.day)} Add one under Exchange rates, and try again.")
    stored.billed_usd += (amount / per_usd).quantize(PICODOLLAR)
    stored.lines += lines
    if item.currency != USD:
        stored.foreign_amount = (stored.foreign_amount or 0) + amount


def _uploaded() -> QuerySet[Bill]:
    return Bill.objects.filter(synced_from=None)


def readings() -> list[Upload]:
    """What is left of each upload and each sync, newest first."""
    groups = Bill.objects.values_list("imported_at", "provider", "file_name").annotate(
        accounts=ArrayAgg("account", distinct=True),
        first=Min("day"),
        last=Max("day"),
        billed=Sum(billed_dollars("items__", ""), filter=Q(items__kind=USAGE), default=0),
        synced=BoolOr(Q(synced_from__isnull=False)),
    )
    return [Upload(*row) for row in groups.order_by("-imported_at")]


@transaction.atomic
def remove_upload(imported_at: datetime) -> None:
    lock_until_commit("bills")
    _uploaded().filter(imported_at=imported_at).delete()
