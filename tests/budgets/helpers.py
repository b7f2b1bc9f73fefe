def add_budget(api, **terms):
    reply = api.post("/api/budgets", {"tenant": "acme", "period": "day", "unit": "usd", **terms})
    assert reply.status_code == 201, reply.body
    return f"/api/budgets/{reply.body['id']}"


def reserve(api, cost=None, **fields):
    return api.post("/api/reservations", {"tenant": "acme", "estimatedCostUsd": cost, **fields})


def used_and_held(api, budget):
    body = api.get(budget).body
    return str(body["used"]), str(body["held"])
