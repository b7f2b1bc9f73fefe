"""Storing a bill's files, for the command and the page."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from usage import values
from usage.billing.bills.invoices import invoice_provider
from usage.billing.bills.reading import read_bills
from usage.billing.bills.store import store_exports
from usage.billing.bills.tally import Asked
from usage.billing.reconciliation.gap_alerts import alert_on_gaps
from usage.currencies import currency_code
from usage.files import ReadOptions
from usage.files.content import Origin
from usage.period import Period


class Stored(NamedTuple):
    providers: list[str]
    period: Period
    notes: list[str]


def upload_bills(files: Sequence[tuple[str, Origin]], options: Mapping[str, Any]) -> Stored:
    """`options` has the names of the command's flags."""
    asked = Asked(
        account=values.optional("--account", values.name, options.get("account")) or "",
        provider=values.optional("--provider", invoice_provider, options.get("provider")) or "",
        currency=values.optional("--currency", currency_code, options.get("currency")) or "",
    )
    exports, notes = read_bills(files, asked, ReadOptions.of_command(options))
    if replaced := store_exports(exports):
        notes.append(f"Days on which it replaced an earlier export: {replaced:,}.")
    kept = [export for export in exports if not export.only_replaces]
    days = {day for export in kept for day in export.days}
    stored = Stored(sorted({export.provider for export in kept}), Period(min(days), max(days)), notes)
    for provider in stored.providers:
        alert_on_gaps(stored.period, provider)
    return stored
