from usage.models import Tenant


def add_budget(api, **terms):
    reply = api.post("/api/budgets", {"tenant": "acme", "period": "day", "unit": "usd", **terms})
    assert reply.status_code == 201, reply.body
    return f"/api/budgets/{reply.body['id']}"


def reserve(api, cost=None, **fields):
    return api.post("/api/reservations", {"tenant": "acme", "estimatedCostUsd": cost, **fields})


def used_and_held(api, budget):
    body = api.get(budget).body
    return str(body["used"]), str(body["held"])


def statuses(api, cost, times, **fields):
    return [reserve(api, cost, **fields).status_code for _ in range(times)]


def put_in_cost_center(center, *slugs):
    for slug in slugs:
        Tenant.objects.update_or_create(slug=slug, defaults={"cost_center": center})
