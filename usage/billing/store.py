"""The stored bills."""

from datetime import date, datetime
from decimal import Decimal
from typing import NamedTuple

from django.contrib.postgres.aggregates import ArrayAgg
from django.db import transaction
from django.db.models import Max, Min, Sum
from django.utils import timezone

from usage.billing.exports import Export
from usage.locks import lock_until_commit
from usage.models import Bill, BilledItem
from usage.values import MAX_NAME


class Upload(NamedTuple):
    """What is left of one file: later ones may have replaced some of its days."""

    imported_at: datetime
    provider: str
    file_name: str
    accounts: list[str]
    first: date
    last: date
    billed_usd: Decimal


@transaction.atomic
def store_export(export: Export, file_name: str) -> int:
    """Replace the export's accounts on the days that it covers. Gives how many of those days had a bill before."""
    lock_until_commit("bills")
    earlier = Bill.objects.filter(provider=export.provider, account__in=export.accounts, day__in=export.days)
    replaced = earlier.values("day").distinct().count()
    earlier.delete()
    origin = {"file_name": "".join(filter(str.isprintable, file_name))[:MAX_NAME], "imported_at": timezone.now()}
    bills = {
        (account, day): Bill(provider=export.provider, account=account, day=day, **origin)
        for account in export.accounts
        for day in export.days
    }
    Bill.objects.bulk_create(bills.values(), batch_size=2000)
    items = (
        BilledItem(bill=bills[account, day], name=name, billed_usd=total.amount, lines=total.lines)
        for (account, day, name), total in export.items.items()
    )
    BilledItem.objects.bulk_create(items, batch_size=2000)
    return replaced


def uploads() -> list[Upload]:
    """Newest first."""
    files = Bill.objects.values_list("imported_at", "provider", "file_name").annotate(
        accounts=ArrayAgg("account", distinct=True),
        first=Min("day"),
        last=Max("day"),
        billed=Sum("items__billed_usd", default=0),
    )
    return [Upload(*row) for row in files.order_by("-imported_at")]


@transaction.atomic
def remove_upload(imported_at: datetime) -> None:
    lock_until_commit("bills")
    Bill.objects.filter(imported_at=imported_at).delete()
