from decimal import Decimal


def set_rate(api, currency, month, per_usd):
    reply = api.post("/api/exchange-rates", {"currency": currency, "month": month, "perUsd": Decimal(per_usd)})
    assert reply.status_code == 201, reply.body
    return reply.body


def set_currency(api, currency, slug="acme"):
    reply = api.send("PATCH", f"/api/tenants/{slug}", {"currency": currency})
    assert reply.status_code == 200, reply.body
    return reply.body
