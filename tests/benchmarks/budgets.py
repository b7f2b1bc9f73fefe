"""A reservation under a budget that 1,000 tenants share, and a batch for ten times the users, budgets and tenants."""

from datetime import timedelta
from itertools import count

from django.utils import timezone

from tests.benchmarks.harness import Figure, copy_of_installation, fill_with, installation, median_ms, settle
from tests.benchmarks.reservations import median_reservations
from usage.keys import create_api_key
from usage.models import Budget, Tenant
from usage.sources.rest.ingest import ingest

TENANTS = 1000
MODELS = ("claude-haiku-4-5", "gpt-4o-mini", "gpt-4o")
USERS = 3000
NEW_TENANTS = 9000
REQUEST = {
    "tenant": "tenant-0",
    "estimatedCostUsd": 0.03,
    "model": MODELS[0],
    "skillId": "chat",
    "tags": {"team": "team-0"},
}
SHARED = {
    "a month": ({"period": "month"}, 5),
    "a week": ({"period": "week"}, None),
    "a year": ({"period": "year"}, None),
    "a month, on one model": ({"period": "month", "other_level": "model", "other_name": MODELS[0]}, None),
    "a month, on a skill that all use": ({"period": "month", "skill_id": "chat"}, None),
    "a month, on one tag of ten": ({"period": "month", "other_level": "tag", "other_name": "team=team-0"}, None),
}
_OWN_BUDGET = """
    INSERT INTO usage_budget (tenant_id, period, unit, hard_limit, refuse_unpriced)
    SELECT id, 'month', 'usd', 1e9, false FROM usage_tenant WHERE slug = 'tenant-0'
"""


def run(scale):
    tenants = int(TENANTS * scale)
    fill_with(_every_day_of_the_year(tenants))
    _, key = create_api_key("benchmark", ["ingest"])
    with copy_of_installation() as alone, alone.serve() as own, installation().serve() as together:
        with alone.connect() as database:
            database.execute(_OWN_BUDGET)
        for name, (terms, target) in SHARED.items():
            shared = Budget.objects.create(shared=True, hard_limit=10**9, **terms)
            ms = median_reservations({"own": own.url, "shared": together.url}, key, {"": REQUEST}, repeats=300)
            shared.delete()
            title = f"Reservation under a budget of {tenants:,} tenants for {name}"
            yield Figure(title, ms["shared", ""], "ms", ms["own", ""], "a tenant's for a month", at_most=target)
    yield _growth("users with a budget each", int(USERS * scale), _users_batch)
    Budget.objects.create(period="month", hard_limit=10**9)
    yield _growth("new tenants under a default", int(NEW_TENANTS * scale), _new_tenants_batch)


def _call(id, tenant, **fields):
    return {"id": id, "tenant": tenant, "model": MODELS[0], "usage": {"inputTokens": 1000}, **fields}


def _every_day_of_the_year(tenants):
    """Each tenant has two calls a day, with and without a case, and goes through three models."""
    first = timezone.now().replace(month=1, day=1, hour=0, minute=0)
    for day in range((timezone.now() - first).days + 1):
        for tenant in range(tenants):
            for case in ("", "case"):
                labels = {"caseId": case, "skillId": "chat", "tags": {"team": f"team-{tenant % 10}"}}
                labels["model"] = MODELS[(day + tenant) % 3]
                yield _call(f"{day}{case}", f"tenant-{tenant}", calledAt=first + timedelta(days=day), **labels)


def _growth(name, size, batch_of):
    small, large = (median_ms(batch_of(each), repeats=3) for each in (size // 10, size))
    return Figure(f"A batch for {size:,} {name}", large, "ms", small, f"for {size // 10:,}", at_most=12)


def _users_batch(size):
    tenant, rounds = Tenant.objects.create(slug=f"users-{size}"), count()
    Budget.objects.bulk_create(Budget(tenant=tenant, user_id=f"u-{user}", hard_limit=10**9) for user in range(size))
    settle()

    def send():
        number = next(rounds)
        ingest([_call(f"{number}-{user}", tenant.slug, userId=f"u-{user}") for user in range(size)])

    return send


def _new_tenants_batch(size):
    rounds = count()

    def send():
        number = next(rounds)
        ingest([_call("first", f"new-{size}-{number}-{tenant}") for tenant in range(size)])

    return send
