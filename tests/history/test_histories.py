"""Any operations in any order, each any number of times, leave the figures that `model` works out."""

import copy
import csv
from datetime import date
from fractions import Fraction
from itertools import count

import pytest
from django.core.management import CommandError
from django.db import connection
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from hypothesis.stateful import run_state_machine_as_test as run_state_machine

from tests.backfill.helpers import command, undo
from tests.files.importing import imported, write
from tests.helpers import Api, call
from tests.history import model
from tests.otlp import building
from usage import installation

NAMES = ["acme", "Acme", "globex"]
CLOSED_MONTHS = ["2026-09", "2026-10", "2026-11"]
DAYS = "from=2026-09-01&to=2026-11-30"
BUDGETS_START = date(2026, 10, 2)
KEPT_TABLES = ("usage_pricebookstate", "usage_thresholdset")

names = st.sampled_from(NAMES)
numbers = st.lists(st.sampled_from(model.NUMBERS), min_size=1, max_size=4, unique=True)
skills = st.sampled_from(["", "triage"])
midnights = st.sampled_from(model.MIDNIGHTS)
prices = st.sampled_from([1, 2, 9])
# Which of the tenants or jobs that there are by then.
places = st.integers(0, 5)


def chosen(among, place):
    return sorted(among)[place % len(among)]


def response_id(number):
    return f"msg_01TheResponseOfCall{number}"


def tokens(number):
    return model.thousands_of(number) * 1000


def record(name, number, skill):
    labels = {"tenant": name, "userId": model.user_of(number), "skillId": skill, "responseId": response_id(number)}
    return call(f"call-{number}", tokens(number), 0, calledAt=model.moment_of(number, "api").isoformat(), **labels)


def litellm_log(name, number):
    return {
        "id": response_id(number),
        "litellm_call_id": f"litellm-{number}",
        "call_type": "acompletion",
        "startTime": int(model.moment_of(number, "litellm").timestamp()),
        "custom_llm_provider": "acme-ai",
        "model": "m",
        "prompt_tokens": tokens(number),
        "completion_tokens": 0,
        "end_user": model.user_of(number),
        "metadata": {"user_api_key_team_alias": name},
    }


def logged_call(name, number):
    called_at = model.moment_of(number, "claude-code").isoformat()
    return record(name, number, "") | {"id": response_id(number), "source": "claude-code", "calledAt": called_at}


def traced_tenant(number):
    """A span that is sent again with another tenant moves its call, so each keeps to one name."""
    return NAMES[number % len(NAMES)]


def span(number):
    start = (model.moment_of(number, "otlp") - building.BEGINNING).total_seconds()
    labels = {"tenant.id": traced_tenant(number), "user.id": model.user_of(number)}
    place = {"trace": number + 1, "start": start, "end": start + 1}
    return building.chat(number + 1, tokens(number), 0, labels, response=response_id(number), **place)


def empty_the_ledger():
    tables = [name for name in connection.introspection.table_names() if name.startswith(("usage_", "backfill_"))]
    with connection.cursor() as cursor:
        cursor.execute(f"TRUNCATE {', '.join(name for name in tables if name not in KEPT_TABLES)} CASCADE")


class Histories(RuleBasedStateMachine):
    def __init__(self, folder):
        super().__init__()
        empty_the_ledger()
        self.api, self.folder, self.serials = Api(), folder, count()
        self.ledger, self.backed_up = model.Ledger(), None

    def post(self, path, body=None):
        reply = self.api.post(path, body)
        # A batch of pruned days' calls is rejected whole.
        assert reply.status_code in (200, 201) or reply.body["rejected"], reply.body
        return reply.body

    @initialize(name=names, numbers=numbers)
    def begin(self, name, numbers):
        self.edit_price(1)
        for terms in ({}, {"model": "m"}, {"startsOn": str(BUDGETS_START)}):
            self.post("/api/budgets", {"shared": True, "period": "total", "softLimit": 10**6, **terms})
        self.send_by_rest(name, numbers, "")

    @rule(name=names, numbers=numbers, skill=skills)
    def send_by_rest(self, name, numbers, skill):
        self.post("/api/calls", [record(name, number, skill) for number in numbers])
        for number in numbers:
            self.ledger.receive(name, number, "api", skill)

    @rule(name=names, numbers=numbers)
    def send_by_litellm(self, name, numbers):
        self.post("/api/ingest/litellm", [litellm_log(name, number) for number in numbers])
        for number in numbers:
            self.ledger.receive(name, number, "litellm")

    @rule(name=names, numbers=numbers)
    def send_agents_logs(self, name, numbers):
        self.post("/api/ingest/agent-logs", [logged_call(name, number) for number in numbers])
        for number in numbers:
            self.ledger.receive(name, number, "claude-code")

    @rule(numbers=numbers)
    def send_by_otlp(self, numbers):
        assert building.post(self.api, building.traces(*map(span, numbers))).status_code == 200
        for number in numbers:
            self.ledger.receive(traced_tenant(number), number, "otlp")

    @rule(name=names, numbers=numbers, skill=skills)
    def import_file(self, name, numbers, skill):
        records = [record(name, number, skill) for number in numbers]
        job_id = imported(write(self.folder / "calls.jsonl", records))["jobId"]
        self.ledger.imports.append(job_id)
        for number in numbers:
            self.ledger.receive(name, number, "api", skill, job_id)

    @rule(price=prices)
    def edit_price(self, price):
        self.post("/api/prices", {"provider": "acme-ai", "model": "m", "input": price * 1000, "output": 1})
        self.ledger.price = price

    @rule()
    def reprice(self):
        self.ledger.reprice(command("reprice", "--apply")["jobId"])

    @precondition(lambda self: self.ledger.repricings)
    @rule(place=places)
    def undo_repricing(self, place):
        job_id = chosen(self.ledger.repricings, place)
        undo(job_id)
        self.ledger.undo_repricing(job_id)

    @precondition(lambda self: self.ledger.imports)
    @rule(place=places)
    def undo_import(self, place):
        job_id = chosen(self.ledger.imports, place)
        command("undo_import", job_id, "--apply")
        self.ledger.undo_import(job_id)

    @rule(
        place=places,
        source=st.sampled_from([None, "api", "litellm", "otlp", "claude-code"]),
        day=midnights | st.just(date(2026, 1, 1)),
    )
    def delete_calls(self, place, source, day):
        name = chosen(self.ledger.tenants, place)
        command("delete_calls", "--tenant", name, "--from", day, *(["--source", source] if source else []), "--apply")
        self.ledger.delete(name, source, day)

    @rule(place=places, new=names)
    def merge_or_rename(self, place, new):
        old = chosen(self.ledger.tenants, place)
        if self.ledger.refuses_merge(old, new):
            with pytest.raises(CommandError):
                command("merge_tenants", old, new, "--apply")
        else:
            command("merge_tenants", old, new, "--apply")
            self.ledger.merge(old, new)

    @rule(user=st.sampled_from(model.USERS))
    def erase_user(self, user):
        command("erase_user", user, "--apply")
        self.ledger.erase(user)

    @rule(before=midnights)
    def prune(self, before):
        command("prune", "--before", before, "--apply")
        self.ledger.prune(before)

    @rule(zone=st.sampled_from(model.ZONES))
    def set_time_zone(self, zone):
        command("set_time_zone", zone, "--apply")
        self.ledger.zone = zone

    @rule(place=places, month=st.sampled_from(CLOSED_MONTHS))
    def close_month(self, place, month):
        name = chosen(self.ledger.tenants, place)
        tenant = self.ledger.tenants[name]
        statement = self.post(f"/api/workspaces/{name}/statements/{month}/close")
        if month not in tenant.statements:
            calls = sum(line["costUsd"] for line in statement["lines"] if not line["name"])
            fixed = sum(line["costUsd"] for line in statement["lines"] if line["name"])
            assert calls == self.ledger.cost_of_calls(tenant, month)
            assert abs(Fraction(fixed) - self.ledger.fixed_cost(tenant, month)) <= Fraction(len(self.ledger.split), 100)
        assert statement == tenant.statements.setdefault(month, statement) | {"tenant": name}

    @rule(place=st.none() | places, amount=st.sampled_from([100, 7, -20]), start=st.integers(0, 2))
    def add_fixed_charge(self, place, amount, start):
        name, months = None if place is None else chosen(self.ledger.tenants, place), CLOSED_MONTHS[start:]
        terms = {"provider": "acme-ai", "amount": amount, "fromMonth": months[0], "toMonth": months[-1], "tenant": name}
        id = self.post("/api/fixed-charges", {"name": f"Seats {next(self.serials)}", **terms})["id"]
        (self.ledger.tenants[name].fixed if name else self.ledger.split)[id] = model.Fixed(amount, months)

    @precondition(lambda self: self.ledger.fixed_charges())
    @rule(place=places, amount=st.sampled_from([None, 11]))
    def change_or_delete_fixed_charge(self, place, amount):
        id = chosen(self.ledger.fixed_charges(), place)
        owner = self.ledger.fixed_charges()[id]
        if amount:
            assert self.api.send("PATCH", f"/api/fixed-charges/{id}", {"amount": amount}).status_code == 200
            owner[id].amount = amount
        else:
            assert self.api.send("DELETE", f"/api/fixed-charges/{id}").status_code == 204
            del owner[id]

    @rule()
    def back_up(self):
        command("backup", self.folder / "backup")
        self.backed_up = copy.deepcopy(self.ledger)

    @precondition(lambda self: self.backed_up)
    @rule()
    def restore(self):
        command("restore", self.folder / "backup", "--replace")
        self.ledger = copy.deepcopy(self.backed_up)

    @invariant()
    def check(self):
        self.reports_agree_with_the_model()
        self.budgets_agree_with_the_model()
        self.closed_statements_are_unchanged()
        self.statements_charge_each_cost_once()
        assert command("verify_ledger")["ok"]

    def reports_agree_with_the_model(self):
        rows = self.api.get(f"/api/reports/spend?groupBy=tenant,day,userId&{DAYS}").body["rows"]
        spend = {(row["tenant"], row["day"], row["userId"]): (row["calls"], row["costUsd"]) for row in rows}
        assert spend == self.ledger.spend()
        listed = self.api.get(f"/api/calls?{DAYS}").body["results"]
        kept = [(response_id(number), each.cost) for number, each in self.ledger.kept_calls()]
        assert sorted((each["responseId"], each["costUsd"]) for each in listed) == sorted(kept)

    def budgets_agree_with_the_model(self):
        costs = [(day, cost) for (_, day, _), (_, cost) in self.ledger.spend().items()]
        whole, later = sum(cost for _, cost in costs), sum(cost for day, cost in costs if day >= str(BUDGETS_START))
        assert [budget["used"] for budget in self.api.get("/api/budgets").body["results"]] == [whole, whole, later]

    def closed_statements_are_unchanged(self):
        for (name, month), statement in self.ledger.closed_statements().items():
            assert self.api.get(f"/api/workspaces/{name}/statements/{month}").body == statement | {"tenant": name}

    def statements_charge_each_cost_once(self):
        charged = sum(statement["costUsd"] for statement in self.ledger.merged_statements.values())
        for month in (*CLOSED_MONTHS, "2026-12"):
            for name in self.ledger.tenants:
                charged += self.api.get(f"/api/workspaces/{name}/statements/{month}").body["costUsd"]
        tenants = self.ledger.tenants.values()
        fixed = sum(self.ledger.fixed_cost(tenant, month) for tenant in tenants for month in CLOSED_MONTHS)
        assert Fraction(charged) == sum(cost for _, cost in self.ledger.spend().values()) + fixed
        # A split charge of a month with no calls is on no statement, and the export still has it.
        exported = csv.DictReader(self.api.get(f"/api/reports/focus?{DAYS}").text.splitlines())
        entered = [owner[id] for id, owner in self.ledger.fixed_charges().items()]
        in_export = sum(Fraction(row["BilledCost"]) for row in exported if row["ChargeCategory"] != "Usage")
        assert in_export == sum(charge.amount * len(charge.months) for charge in entered)


@pytest.mark.django_db(transaction=True)
def test_every_history_leaves_the_figures_of_the_model(request, tmp_path, monkeypatch):
    # A restore would load the catalogue, which takes seconds and prices none of these calls.
    monkeypatch.setattr(installation, "catalogue_is_current", lambda: True)
    # A history that fails is printed whole, since shortening it takes many minutes.
    run = settings(max_examples=12, stateful_step_count=30, phases=[Phase.generate])
    if histories := request.config.getoption("--histories"):
        run = settings(run, max_examples=histories, stateful_step_count=40, derandomize=False, database=None)
    run_state_machine(lambda: Histories(tmp_path), settings=run)
