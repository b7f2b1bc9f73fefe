from tests.backfill.helpers import command
from tests.helpers import call, store

BERLIN, LOS_ANGELES, KOLKATA = "Europe/Berlin", "America/Los_Angeles", "Asia/Kolkata"
KIRITIMATI = "Pacific/Kiritimati"


def set_zone(zone):
    return command("set_time_zone", zone, "--apply")


def spend_at(moment, dollars, **fields):
    """A call that costs so many dollars, at the price of `add_dollar_price`."""
    store(call(f"{moment} {dollars}", dollars * 10**6, 0, calledAt=moment, **fields))


def costs_by(api, dimension, **query):
    query = {"from": "2026-01-01", "to": "2026-12-31", **query}
    reply = api.get("/api/reports/spend", groupBy=dimension, **query)
    assert reply.status_code == 200, reply.body
    return {row[dimension]: row["costUsd"] for row in reply.body["rows"]}
