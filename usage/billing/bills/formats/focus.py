"""FOCUS 1.0 and later, as AWS, Azure and Google export it."""

import re
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any

from usage import exactjson, values
from usage.billing.bills.clouds import aws, azure, google
from usage.billing.bills.clouds.lines import LLMLine
from usage.billing.bills.exports import ALL_ACCOUNTS, CREDIT, FIXED, PACIFIC, USAGE, UTC_DAYS, Cut, Line
from usage.billing.bills.formats.base import Fields, Format, Headings, amount, optional_amount, text
from usage.billing.bills.tally import CORRECTION
from usage.days import midnight_in
from usage.errors import BadInput
from usage.files import Columns, InputFile
from usage.formatting import USD
from usage.models import Bill
from usage.period import ONE_DAY

_SELLERS = ("ProviderName", "HostProviderName", "ServiceProviderName", "InvoiceIssuerName")
_CLOUDS = {aws.ID: "aws|amazon", azure.ID: "azure|microsoft", google.ID: "google|gcp"}
_TEXTS = (
    *("ServiceName", "ChargeCategory", "ChargeClass", "ChargeDescription", "BillingCurrency", "PricingCurrency"),
    *("BillingAccountId", "SubAccountId", "SkuMeter", "x_SkuMeterCategory", "x_SkuMeterSubcategory", "x_Credits"),
    *("x_UsageType", "x_SkuMeterName", *_SELLERS),
)
_AMOUNTS = ("ContractedCost", "x_BilledCostInUsd", "x_BillingExchangeRate", "x_CurrencyConversionRate")
_KINDS = {"purchase": FIXED, "credit": CREDIT, "adjustment": CREDIT}
_LONGEST_DAY = timedelta(hours=25)
_DAMAGED_ID = re.compile(r"\d[.,]\d*E\+\d+", re.IGNORECASE)


class Focus(Format):
    columns = Columns(
        times=("ChargePeriodStart", "ChargePeriodEnd"),
        amounts=("BilledCost", *_AMOUNTS),
        texts=_TEXTS,
        optional=("ChargePeriodEnd", *_TEXTS, *_AMOUNTS),
        note_ignored=False,
    )

    @staticmethod
    def recognises(headings: Headings) -> bool:
        return "BilledCost" in headings or ("ChargePeriodStart" in headings and "EffectiveCost" in headings)

    def prepare(self) -> None:
        for column in ("BilledCost", "ChargePeriodStart", "ServiceName"):
            self.need(column, advice="FOCUS has one; export it again with all its columns.")
        if not self.tally.asked.provider:
            self.need(*_SELLERS, advice="Name the cloud with --provider.")

    def read(self, fields: Fields) -> None:
        sellers = [name for column in _SELLERS if (name := text(fields, column))] or [self.tally.asked.provider]
        cloud = next(filter(None, map(_cloud, sellers)), "")
        category = text(fields, "ChargeCategory").lower()
        if not cloud or category == "tax":
            self.tally.leave_out("Tax" if cloud else f"billed by {sellers[0] or 'nobody'}")
            return
        start = values.required("ChargePeriodStart", values.moment, fields.get("ChargePeriodStart"))
        end = values.optional("ChargePeriodEnd", values.moment, fields.get("ChargePeriodEnd"))
        line, cut = Line(start.date(), _account(fields), "", None, rounded=False), _cut(cloud, start, end)
        is_correction = text(fields, "ChargeClass").lower() == CORRECTION
        is_usage = category not in _KINDS and not is_correction
        if is_usage and not cut.whole_month:
            self.tally.add(cloud, line, cut)
        if not (found := _llm_line(cloud, fields)):
            self.tally.leave_out(text(fields, "ServiceName") or text(fields, "ChargeDescription") or "no service")
            return
        kind = _KINDS.get(category) or (CORRECTION if is_correction and found.kind == USAGE else found.kind)
        for part in self._amounts(cloud, line._replace(item=found.name, kind=kind), fields):
            if is_usage and (kind == USAGE or not cut.whole_month):
                self.tally.add(cloud, part, cut)
            else:
                self.tally.add_loose(cloud, part)

    def finish(self) -> None:
        self.tally.fill_idle_days()

    def _amounts(self, cloud: str, line: Line, fields: Fields) -> list[Line]:
        """The line, and the credit that Google has taken off it."""
        billed, stated = amount(fields, "BilledCost"), text(fields, "BillingCurrency")
        per_usd = optional_amount(fields, "x_CurrencyConversionRate")
        if text(fields, "PricingCurrency") in ("", USD):
            per_usd = per_usd or optional_amount(fields, "x_BillingExchangeRate")
        credit = self._credit(billed, fields) if cloud == google.ID and line.kind != CREDIT else Decimal(0)
        cost, currency = self.in_dollars(billed - credit, stated, optional_amount(fields, "x_BilledCostInUsd"), per_usd)
        lines = [line._replace(amount=cost, currency=currency)]
        if credit:
            cost, currency = self.in_dollars(credit, stated, per_usd=per_usd)
            lines.append(line._replace(amount=cost, currency=currency, kind=CREDIT))
        return lines

    def _credit(self, billed: Decimal, fields: Fields) -> Decimal:
        credits = fields.get("x_Credits") or "[]"
        if "x_Credits" in self.headings and (listed := _listed_credits(credits)) is not None:
            return listed
        contracted = optional_amount(fields, "ContractedCost")
        return Decimal(0) if contracted is None else billed - contracted


def parts_in_manifest(file: InputFile) -> int | None:
    """How many parts the export has, if this file is the manifest that AWS or Azure puts beside them."""
    manifest = next(file.documents()).value if file.is_json and next(file.samples(), None) else None
    parts = (manifest.get("dataFiles") or manifest.get("blobs")) if isinstance(manifest, dict) else None
    return len(parts) if isinstance(parts, list) else None


@lru_cache(maxsize=256)
def _cloud(seller: str) -> str:
    return next((cloud for cloud, names in _CLOUDS.items() if re.match(names, seller, re.IGNORECASE)), "")


def _llm_line(cloud: str, fields: Fields) -> LLMLine | None:
    service, description = text(fields, "ServiceName"), text(fields, "ChargeDescription")
    if cloud == google.ID:
        return google.llm_line(service, description)
    meter = text(fields, "SkuMeter") or text(fields, "x_UsageType") or text(fields, "x_SkuMeterName")
    if cloud == aws.ID:
        return aws.llm_line(service, meter)
    category, product = text(fields, "x_SkuMeterCategory"), text(fields, "x_SkuMeterSubcategory")
    return azure.llm_line(category or service, product, meter, description)


def _account(fields: Fields) -> str:
    """One billing account's subscriptions may be exported one by one, so each is an account here.

    A spreadsheet drops an id's leading zeros, and may round it to 1.11122E+11. The file then names no account.
    """
    ids = [text(fields, column).rpartition("/")[2].lower() for column in ("BillingAccountId", "SubAccountId")]
    if not any(ids) or any(map(_DAMAGED_ID.fullmatch, ids)):
        return ALL_ACCOUNTS
    return "/".join(str(int(each)) if each.isascii() and each.isdigit() else each for each in ids if each)


def _cut(cloud: str, start: datetime, end: datetime | None) -> Cut:
    if end and end - start > _LONGEST_DAY:
        return Cut(whole_month=True)
    if cloud == google.ID and start.day == 1 and end and end - start < ONE_DAY:
        return Cut(part=Bill.Part.EARLY if start < midnight_in(PACIFIC, start.date()) else Bill.Part.LATE)
    return UTC_DAYS


def _listed_credits(cell: Any) -> Decimal | None:
    """The sum of Google's credits, or None if the export has not turned them into JSON."""
    try:
        credits = exactjson.loads(cell) if isinstance(cell, str) else cell
        return sum((values.signed_money(each.get("Amount", each.get("amount"))) for each in credits), Decimal(0))
    except (BadInput, AttributeError, TypeError):
        return None
