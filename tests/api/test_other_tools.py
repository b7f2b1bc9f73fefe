"""What Prometheus, a warehouse and a generated client read."""

import json

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from tests.backfill.helpers import command, output
from tests.billing.spending import add_dollar_price, spend
from tests.helpers import Api, add_price, call, store
from usage.alerts.raising import raise_alert
from usage.models import Alert, Job, Price, Tenant
from usage.period import today

pytestmark = pytest.mark.django_db


def samples(text, name):
    found = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return {"/".join(each.labels.values()): each.value for each in found if each.name == f"costtracker_{name}"}


def test_metrics_have_this_months_spend_budgets_alerts_and_checks_and_a_bound_key_its_own(api):
    add_dollar_price()
    spend("old", "2026-01-01", 99), spend("a", today(), 3), spend("b", today(), 5, tenant='a"b\\')
    spend("c", today(), 1, model="new")
    own = api.post("/api/budgets", {"tenant": "acme", "period": "month", "hardLimit": 12}).body["id"]
    api.post("/api/budgets", {"shared": True, "period": "month", "hardLimit": 16})
    # Each of this month's priced calls is large enough to have raised one too.
    raise_alert("billGap", "critical", None, "A gap", cause="today")
    everyones, bound = api.get("/metrics").text, Api("read", "acme").get("/metrics").text
    assert (samples(everyones, "spend_usd"), samples(bound, "spend_usd")) == ({"acme": 3, 'a"b\\': 5}, {"acme": 3})
    assert (samples(bound, "unpriced_calls"), samples(bound, "model_spend_usd")) == (
        {"acme": 1},
        {"m/acme-ai": 3, "new/acme-ai": 0},
    )
    assert list(samples(everyones, "budget_used_ratio").values()) == [0.5, 0.25]
    assert samples(bound, "budget_used_ratio") == {f"{own}//month/acme/usd": 0.25}
    assert (samples(everyones, "open_alerts")["critical"], samples(bound, "open_alerts")["critical"]) == (3, 1)
    assert (samples(everyones, "check_ok")["worker"], samples(bound, "check_ok")) == (0, {})


def test_the_series_have_a_bound_and_still_add_up(api):
    add_dollar_price()
    store(*(call(None, n * 10**6, 0, tenant=f"t{n}", calledAt=f"{today()}T00:00Z") for n in range(1, 251)))
    spent = samples(api.get("/metrics").text, "spend_usd")
    assert (len(spent), sum(spent.values()), spent["(other)"]) == (200, 250 * 251 / 2, 51 * 52 / 2)


def changes(api, since, **query):
    page, ids = api.get("/api/calls", updatedSince=since, limit=2, **query).body, []
    while True:
        ids += [each["id"] for each in page["results"] if each["updatedAt"]]
        if not page["next"]:
            return ids, page["nextUpdatedSince"]
        page = api.get(page["next"]).body


def test_updated_since_gives_each_new_or_changed_call_and_no_other(api):
    store(*(call(id, userId=f"user-of-{id}", requestId=id) for id in "abc"), call("d", tenant="globex", model="free"))
    ids, since = changes(api, "2026-01-01")
    assert (sorted(ids), changes(api, since)[0]) == (list("abcd"), [])
    assert changes(Api("read", "globex"), "2026-01-01")[0] == changes(api, "2026-01-01", model="free")[0] == ["d"]

    add_price(input="1", output="1")
    steps = [
        (lambda: store(call("a", userId="user-of-a", requestId="a")), ""),
        (lambda: command("reprice", "--apply"), "abc"),
        (lambda: store(call("a", skillId="relabelled", requestId="a")), "a"),
        (lambda: store(call("e", requestId="b", calledAt="2026-11-02T11:00:00Z")), "be"),
        (lambda: command("erase_user", "user-of-c", "--apply"), "c"),
        (lambda: command("merge_tenants", "globex", "acme", "--apply"), "d"),
    ]
    for step, changed in steps:
        step()
        ids, since = changes(api, since)
        assert sorted(ids) == list(changed)


@pytest.mark.slow
def test_a_real_server_serves_metrics_and_misses_no_call_that_commits_late(live):
    def get(path, **query):
        return requests.get(f"{live.url}/{path}", query, headers=headers, timeout=90)

    def send(id, tenant):
        sent = {"id": id, "tenant": tenant, "userId": "warehouse", "reportedCostUsd": 2}
        requests.post(f"{live.url}/api/calls", json=sent, headers=headers, timeout=90).raise_for_status()

    def pull(since):
        page = get("api/calls", updatedSince=since, userId="warehouse").json()
        return {each["id"] for each in page["results"]}, page["nextUpdatedSince"]

    headers = {"Authorization": f"Bearer {live.key}"}
    send("slow", "slow-writer")
    _, since = pull("2026-01-01")
    with live.installation.connect() as writer, writer.transaction():
        writer.execute("SELECT FROM usage_tenant WHERE slug = 'slow-writer' FOR NO KEY UPDATE")
        writer.execute("UPDATE usage_call SET updated_at = statement_timestamp() WHERE external_id = 'slow'")
        send("quick", "quick-writer")
        seen, since = pull(since)
        assert "quick" in seen
    assert pull(since)[0] == {"slow", "quick"}

    scraped = get("metrics")
    assert scraped.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    assert samples(scraped.text, "spend_usd")["quick-writer"] == 2
    assert get("api/reports/forecast", tenant="quick-writer").json()["spentUsd"] == 2
    assert get("api/schema", format="json").json()["openapi"] == "3.1.0"


def test_an_alert_is_acknowledged_once(api):
    raise_alert("billGap", "warning", None, "A gap", cause="today")
    address = f"/api/alerts/{Alert.objects.get().pk}/acknowledge"
    first = api.post(address).body
    assert (bool(first["acknowledgedAt"]), api.post(address).body) == (True, first)
    assert (Alert.objects.get().acknowledged_by, api.post("/api/alerts/0/acknowledge").status_code) == (
        "API key test",
        404,
    )


def test_jobs_are_listed_newest_first(api):
    ids = [
        Job.objects.create(kind=kind, status=status).pk for kind, status in (("reprice", "failed"), ("prune", "queued"))
    ]

    def listed(**query):
        return [job["id"] for job in api.get("/api/jobs", **query).body["results"]]

    assert (listed(), listed(kind="prune"), listed(status="failed")) == (ids[::-1], ids[1:], ids[:1])
    assert api.get("/api/jobs", status="broken").status_code == 400


def test_the_schema_is_json_on_request_and_names_its_types(client):
    schema = client.get("/api/schema?format=json").json()
    types = schema["components"]["schemas"]
    assert not any('"properties"' in json.dumps(path) for path in schema["paths"].values())
    assert types["Spend"]["properties"]["totals"] == {"$ref": "#/components/schemas/Figures"}
    assert ("costUsd" in types["Figures"]["required"], "cost" in types["Figures"]["required"]) == (True, False)
    assert (types["SentCall"]["required"], '"default"' in json.dumps(types["SentCall"])) == ([], False)
    assert client.get("/api/schema").text.startswith("openapi:")


def test_a_generated_client_can_filter_by_a_tag(api):
    store(call("a", tags={"team": "sales"}), call("b", tags={"team": "legal"}))
    reply = api.get("/api/reports/spend", period="2026-11", **{"tag[team]": "sales"}).body
    assert (reply["totals"]["calls"], reply["warnings"]) == (1, [])


def test_a_dry_run_of_prices_shows_the_changes_and_their_calls_and_stores_nothing(tmp_path):
    add_price(input="3", output="15")
    store(call("a"))
    (file := tmp_path / "prices.csv").write_text(
        "provider,model,tenant,input,output\nacme-ai,m,,2.5,15\nacme-ai,x,new,1,2\n"
    )
    for _ in range(2):
        printed = output("import_prices", file, "--dry-run")
        assert "acme-ai m, standard: input $3.00 → $2.50" in printed
        assert "acme-ai x for new, standard: new, input $1.00; output $2.00" in printed
        assert "Stored calls that this may affect: 1." in printed
    assert (Price.objects.get().input, Tenant.objects.count()) == (3, 1)
    dry = command("import_prices", file, "--dry-run")
    assert dry == command("import_prices", file) | {"changes": dry["changes"]}
