from django.core.management import call_command

from tests.helpers import Api, assert_ledger_agrees
from tests.otlp.building import Span, chat, post, send, stored, trace_id, traces
from usage.models import RecentSpan

LABELS = ("tenant__slug", "skill_id", "phase", "case_id", "user_id")


def test_a_call_with_no_labels_belongs_to_its_service(api):
    send(api, chat(1, resource={"service.name": "shop", "deployment.environment.name": "prod"}))
    tags = {"service": "shop", "environment": "prod"}
    assert stored(*LABELS, "run_id", "tags") == [("default", "shop", "", "", "", trace_id(1), tags)]


def test_the_span_beats_its_nearest_ancestor_which_beats_the_resource(api):
    resource = {"tenant.id": "acme", "user.id": "resource", "session.id": "resource"}
    root = Span(1, {"user.id": "root", "session.id": "root", "gen_ai.agent.name": "root"})
    agent = Span(2, {"user.id": "agent", "gen_ai.agent.name": "agent"}, parent=1)
    send(api, root, agent, chat(3, more={"user.id": "own"}, parent=2, resource=resource))
    assert stored(*LABELS) == [("acme", "agent", "", "root", "own")]


def test_our_own_attributes_come_first(api):
    ours = {f"costtracker.{name}": name for name in ("tenant", "skill", "phase", "case", "user", "tags.feature")}
    theirs = dict.fromkeys(("tenant.id", "user.id", "session.id", "gen_ai.agent.name"), "theirs")
    send(api, Span(1, ours), chat(2, more=theirs, parent=1))
    tags = {"feature": "tags.feature", "service": "shop"}
    assert stored(*LABELS, "tags") == [("tenant", "skill", "phase", "case", "user", tags)]


def test_each_librarys_place_for_the_apps_ids_is_read(api):
    places = [
        {"traceloop.association.properties.user_id": "u-1"},
        {"ai.telemetry.metadata.userId": "u-1"},
        {"langfuse.observation.metadata.langfuse_user_id": '"u-1"'},
        {"metadata": {"user_id": "u-1"}},
        {"user_id": "u-1", "session_id": "[Scrubbed due to 'session']"},
    ]
    send(api, *(chat(number, more=place) for number, place in enumerate(places, 1)))
    assert stored("user_id", "case_id") == [("u-1", "")] * 5


def test_a_traced_function_is_the_skill_where_no_agent_or_workflow_is(api):
    task = Span(1, {"traceloop.span.kind": "task", "traceloop.entity.name": "summarise"})
    send(api, task, chat(2, parent=1), chat(3, more={"traceloop.workflow.name": "support"}, parent=1, start=5, end=6))
    assert stored("skill_id") == ["summarise", "support"]


def test_an_agents_name_on_the_whole_trace_does_not_claim_the_calls_beside_it(api):
    root = Span(1, {"langfuse.trace.metadata.lc_agent_name": '"weather"'})
    of_agent = chat(2, more={"langfuse.observation.metadata.lc_agent_name": '"weather"'}, parent=1)
    send(api, root, of_agent, chat(3, parent=1, start=5, end=6))
    assert stored("skill_id") == ["weather", "shop"]


def test_ancestors_that_arrive_later_relabel_the_call_and_move_it_to_their_tenant(api):
    send(api, chat(3, parent=2))
    send(api, Span(1, {"tenant.id": "acme", "user.id": "u-1"}))
    assert stored("tenant__slug", "user_id") == [("default", "")]
    send(api, Span(2, parent=1))
    send(api, chat(3, parent=2))
    assert stored("tenant__slug", "user_id") == [("acme", "u-1")]
    assert_ledger_agrees()


def test_a_bound_key_writes_only_to_its_tenant(db):
    bound = Api("ingest", "acme")
    spans = chat(1, more={"tenant.id": "other"}, parent=3), chat(2, more={"costtracker.tenant": "other"})
    assert post(bound, traces(*spans)).json()["partialSuccess"]["rejectedSpans"] == "1"
    late = post(bound, traces(Span(3, {"costtracker.tenant": "other", "user.id": "u-1"})))
    assert "only to its own tenant" in late.json()["partialSuccess"]["errorMessage"]
    assert stored("tenant__slug", "user_id") == [("acme", "u-1")]


def test_one_tenants_spans_never_touch_anothers_calls(db):
    send(Api("ingest", "acme"), chat(2, parent=1, scope="a"))
    send(Api("ingest", "globex"), Span(1, {"user.id": "intruder"}), chat(3, scope="b"))
    assert stored("tenant__slug", "user_id") == [("acme", ""), ("globex", "")]


def test_a_late_parent_does_not_bring_back_a_deleted_call(api):
    send(api, chat(2, parent=1))
    call_command("delete_calls", "--tenant=default", "--apply")
    send(api, Span(1, {"user.id": "u-1"}))
    assert stored("id") == []


def test_an_erased_user_is_not_brought_back_by_a_late_parent_or_a_retry(api):
    spans = [
        Span(2, {"user.id": "user-77", "session.id": "chat-user-77"}, parent=1),
        chat(3, more={"tenant.id": "acme"}, parent=2),
        chat(4, more={"tenant.id": "globex", "user.id": "user-77"}, parent=1, start=5, end=6),
    ]
    send(api, *spans)
    call_command("erase_user", "user-77", "--tenant=acme", "--apply")
    send(api, Span(1, {"costtracker.phase": "late"}), *spans)
    assert stored("tenant__slug", "user_id", "phase") == [("acme", "", "late"), ("globex", "user-77", "late")]
    assert RecentSpan.objects.filter(content__contains="user-77").count() == 1


def test_spans_follow_a_tenant_that_was_merged(db):
    bound, _ = Api("ingest", "old"), Api("ingest", "new")
    send(bound, chat(2, parent=1, scope="a"))
    call_command("merge_tenants", "old", "new", "--apply")
    send(bound, Span(1, {"user.id": "u-1"}), chat(3, more={"costtracker.tenant": "old"}, scope="b"))
    send(Api("ingest"), chat(4, more={"tenant.id": "old"}, start=5, end=6))
    assert stored("tenant__slug", "user_id") == [("new", "u-1"), ("new", "")]
    assert_ledger_agrees()


def test_a_call_on_a_pruned_day_is_rejected_with_that_reason(api):
    send(api, chat(1))
    call_command("prune", "--before=2026-11-03", "--apply")
    reply = post(api, traces(chat(1), chat(2, start=86400, end=86401))).json()["partialSuccess"]
    assert (reply["rejectedSpans"], len(stored("id"))) == ("1", 1)
    assert "before 2026-11-03 have been pruned" in reply["errorMessage"]
