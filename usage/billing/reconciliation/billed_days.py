"""The ledger's figures for the days that bills cover, and which of those days can only be compared together."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from datetime import date

from django.db.models import QuerySet

from usage.billing.bills.exports import UTC_DAYS, Cut
from usage.billing.reconciliation.coverage import ProviderDay, coverage_of
from usage.billing.reconciliation.tracked import (
    Hours,
    Tracked,
    first_exact_day,
    hours_of,
    tracked_in,
    tracked_on,
    utc_hours,
)
from usage.ledger.horizon import kept_from
from usage.models import Bill
from usage.period import Period

_MIXED = "The bills of {}'s accounts begin their days in different time zones"
_PRUNED = "{} does not bill by UTC days, and the calls of some of its days have been pruned"
_SO = ". Those days are compared by month, and a few hours at either end can look like a gap."


class BilledDays:
    def __init__(self, bills: QuerySet[Bill]) -> None:
        self.settled, cuts = coverage_of(bills)
        self.caveats: dict[ProviderDay, str] = {}
        self._shifted: dict[ProviderDay, Hours] = {}
        self.together: dict[ProviderDay, Period] = {}
        """For each day that the bill or the ledger cannot tell from its neighbours: all such days of its month."""
        self._sort(cuts)

    def _sort(self, cuts: dict[ProviderDay, set[Cut]]) -> None:
        is_shifted = any(cut != UTC_DAYS for own in cuts.values() for cut in own)
        first_exact, horizon = first_exact_day(), kept_from() if is_shifted else None
        monthly = {_month_of(key) for key, own in cuts.items() if any(cut.whole_month for cut in own)}
        months = defaultdict(list)
        for key, own in cuts.items():
            day, provider = key
            hours = hours_of(day, own)
            if hours is None:
                self.caveats[key] = _MIXED.format(provider) + _SO
            elif hours != utc_hours(Period(day, day)):
                if horizon and hours[0] < horizon:
                    self.caveats[key] = _PRUNED.format(provider) + _SO
                else:
                    self._shifted[key] = hours
            if key in self.caveats or day < first_exact or _month_of(key) in monthly:
                months[_month_of(key)].append(key)
        self.together = {key: span_of(keys) for keys in months.values() for key in keys}

    def tracked(self) -> Iterator[Tracked]:
        if utc_days := self.settled.keys() - self._shifted.keys():
            spend = tracked_on(span_of(utc_days), {provider for _, provider in utc_days})
            yield from (row for row in spend if (row.day, row.provider) in utc_days)
        for (day, provider), hours in self._shifted.items():
            yield from tracked_in(hours, day, provider)

    def first_of(self, day: date, provider: str) -> ProviderDay:
        """The day under which this one is compared."""
        together = self.together.get((day, provider))
        return (together.first if together else day), provider


def span_of(days: Collection[ProviderDay]) -> Period:
    return Period(min(days)[0], max(days)[0])


def _month_of(key: ProviderDay) -> ProviderDay:
    return key[0].replace(day=1), key[1]
