"""What the ledger should hold after any history, by the manual's rules. It uses none of the product's code.

A call is a number. Call 3 has 4,000 input tokens, so at a price of $2 a thousand it costs $8.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta
from fractions import Fraction
from itertools import count
from zoneinfo import ZoneInfo

MIDNIGHTS = [date(2026, 10, 1), date(2026, 10, 16), date(2026, 11, 1), date(2026, 11, 16)]
ZONES = ["UTC", "America/Los_Angeles", "Pacific/Kiritimati"]
USERS = ["alice@example.org", "bob@example.org"]
NUMBERS = range(6)
_SOURCES = ["api", "litellm", "otlp", "claude-code"]
_stored = count()


def moment_of(number, source):
    """The sources' clocks differ by seconds, so they date a call on either side of a midnight."""
    seconds = (1, -2, 3, -4)[(_SOURCES.index(source) + number) % len(_SOURCES)]
    day = MIDNIGHTS[number % len(MIDNIGHTS)]
    return datetime(day.year, day.month, day.day, tzinfo=UTC) + timedelta(seconds=seconds)


def user_of(number):
    return USERS[number % len(USERS)]


def thousands_of(number):
    return number + 1


@dataclass
class Report:
    moment: datetime
    user: str
    skill: str
    import_job: int | None


@dataclass
class Call:
    cost: int
    reports: dict[str, Report]
    serial: int = field(default_factory=lambda: next(_stored))
    pruned_day: date | None = None
    """The day that it had when it was pruned, which no later zone changes."""

    @property
    def moment(self):
        return min(report.moment for report in self.reports.values())

    @property
    def user(self):
        return max(report.user for report in self.reports.values())

    @property
    def content(self):
        return sorted((source, report.skill) for source, report in self.reports.items())


@dataclass
class Fixed:
    amount: int
    months: list[str]


@dataclass
class Tenant:
    calls: dict[int, Call] = field(default_factory=dict)
    pruned: list[tuple[int, Call]] = field(default_factory=list)
    statements: dict[str, dict] = field(default_factory=dict)
    """The closed ones, by month."""
    fixed: dict[int, "Fixed"] = field(default_factory=dict)

    def all_calls(self):
        return [*self.calls.values(), *(call for _, call in self.pruned)]


@dataclass
class Ledger:
    price: int = 1
    tenants: dict[str, Tenant] = field(default_factory=dict)
    former_names: dict[str, str] = field(default_factory=dict)
    merged_statements: dict[tuple[str, str], dict] = field(default_factory=dict)
    split: dict[int, Fixed] = field(default_factory=dict)
    zone: str = "UTC"
    first_kept_day: date = date.min
    kept_from: datetime = field(default_factory=lambda: datetime.min.replace(tzinfo=UTC))
    imports: list[int] = field(default_factory=list)
    repricings: dict[int, dict] = field(default_factory=dict)
    span_users: dict[int, str] = field(default_factory=dict)
    """A span's labels are kept for a day, so one that comes again is still erased even if its call was deleted."""

    def day_of(self, call):
        return call.pruned_day or max(call.moment.astimezone(ZoneInfo(self.zone)).date(), self.first_kept_day)

    def receive(self, name, number, source, skill="", import_job=None):
        tenant = self.tenants.setdefault(self.former_names.get(name, name), Tenant())
        user = self.span_users.setdefault(number, user_of(number)) if source == "otlp" else user_of(number)
        report = Report(moment_of(number, source), user, skill, import_job)
        call = tenant.calls.get(number)
        if report.moment < self.kept_from:
            return
        if call and source in call.reports:
            if call.reports[source].skill != skill:
                call.reports[source] = replace(report, import_job=call.reports[source].import_job)
        elif number not in dict(tenant.pruned):
            call = tenant.calls.setdefault(number, Call(self.price * thousands_of(number), {}))
            call.reports[source] = report

    def kept_calls(self):
        return [(number, call) for tenant in self.tenants.values() for number, call in tenant.calls.items()]

    def reprice(self, job_id):
        changes = {}
        for number, call in self.kept_calls():
            cost = self.price * thousands_of(number)
            if cost != call.cost:
                changes[call.serial] = (call.cost, cost, call.content)
                call.cost = cost
        if changes:
            self.repricings[job_id] = changes

    def undo_repricing(self, job_id):
        changes = self.repricings.pop(job_id)
        for _, call in self.kept_calls():
            if call.serial in changes and changes[call.serial][1:] == (call.cost, call.content):
                call.cost = changes[call.serial][0]

    def undo_import(self, job_id):
        for tenant in self.tenants.values():
            _withdraw(tenant, lambda source, call: call.reports[source].import_job == job_id)

    def delete(self, name, only_source, first_day):
        def is_leaving(source, call):
            return only_source in (None, source) and self.day_of(call) >= first_day

        _withdraw(self.tenants[name], is_leaving)

    def erase(self, user):
        self.span_users = {number: each.replace(user, "") for number, each in self.span_users.items()}
        for tenant in self.tenants.values():
            for call in tenant.all_calls():
                for report in call.reports.values():
                    report.user = report.user.replace(user, "")

    def prune(self, before):
        for tenant in self.tenants.values():
            for number, call in list(tenant.calls.items()):
                if self.day_of(call) < before:
                    call.pruned_day = self.day_of(call)
                    tenant.pruned.append((number, tenant.calls.pop(number)))
        if before > self.first_kept_day:
            self.first_kept_day, self.kept_from = before, datetime.combine(before, time(), ZoneInfo(self.zone))

    def refuses_merge(self, old, new):
        names_statements = any(name == new for name, _ in self.merged_statements)
        return old == new or self.former_names.get(new, old) != old or names_statements

    def merge(self, old, new):
        moving = self.tenants.pop(old)
        self.former_names = {name: new if now == old else now for name, now in self.former_names.items() if name != new}
        self.former_names[old] = new
        if new not in self.tenants:
            self.tenants[new] = moving
            return
        self.merged_statements |= {(old, month): statement for month, statement in moving.statements.items()}
        self.tenants[new].fixed |= moving.fixed
        self.tenants[new].pruned += moving.pruned
        calls = self.tenants[new].calls
        for number, call in moving.calls.items():
            calls[number] = _as_one(calls[number], call) if number in calls else call

    def spend(self):
        """By tenant, day and user: the number of calls, and their cost."""
        rows = defaultdict(lambda: (0, 0))
        for name, tenant in self.tenants.items():
            for call in tenant.all_calls():
                key = (name, str(self.day_of(call)), call.user or None)
                rows[key] = (rows[key][0] + 1, rows[key][1] + call.cost)
        return dict(rows)

    def fixed_charges(self):
        """By each one's id, the dictionary that holds it."""
        return {id: owner for owner in (self.split, *(each.fixed for each in self.tenants.values())) for id in owner}

    def cost_of_calls(self, tenant, month):
        return sum(call.cost for call in tenant.all_calls() if f"{self.day_of(call):%Y-%m}" == month)

    def fixed_cost(self, tenant, month):
        """Its exact share, before any rounding to cents."""
        own = sum(charge.amount for charge in tenant.fixed.values() if month in charge.months)
        everyones = sum(self.cost_of_calls(each, month) for each in self.tenants.values())
        split = sum(charge.amount for charge in self.split.values() if month in charge.months)
        return own + (Fraction(split * self.cost_of_calls(tenant, month), everyones) if everyones else 0)

    def closed_statements(self):
        """By the name and month that each is read under."""
        found = dict(self.merged_statements)
        for name, tenant in self.tenants.items():
            found |= {(name, month): statement for month, statement in tenant.statements.items()}
        return found


def _withdraw(tenant, is_leaving):
    for number, call in list(tenant.calls.items()):
        call.reports = {source: report for source, report in call.reports.items() if not is_leaving(source, call)}
        if not call.reports:
            del tenant.calls[number]


def _as_one(own, moving):
    """The tenant's own copy stays. Reports of different sources are joined, and the one stored first stays."""
    shared = own.reports.keys() & moving.reports.keys()
    for source in shared:
        if moving.reports[source].import_job is None:
            own.reports[source].import_job = None
    kept = own if shared or own.serial < moving.serial else moving
    kept.reports = moving.reports | own.reports
    return kept
