from decimal import Decimal
from itertools import permutations

import pytest

from tests.helpers import assert_ledger_agrees
from tests.langfuse.standin import ago
from tests.langfuse.syncing import both_apis, counted, stored_ids, sync
from usage.models import Run

LANGCHAIN = {"input": 100, "output": 50, "cache_read_input_tokens": 9000, "cache_creation_input_tokens": 2000}
ANTHROPIC_SDK = {"input": 2100, "output": 50, "input_cached_tokens": 9000, "cache_write.input_tokens": 2000}


def add(server, id, parent="span", *, at=None, usage=LANGCHAIN, **fields):
    return server.add(id, at, **{"traceId": "t", "parentObservationId": parent, "usageDetails": usage, **fields})


@both_apis
def test_a_child_that_repeats_its_parent_in_other_words_counts_once(server, project):
    add(server, "parent", model="claude-haiku-4-5")
    add(server, "child", "parent", usage=ANTHROPIC_SDK)
    assert counted(sync(project), "new", "tracedTwice") == (1, 1)
    assert stored_ids() == ["parent"]
    assert Run.objects.get().cost_usd == Decimal("0.00375")


def test_the_child_may_come_a_page_before_its_parent(server, project):
    server.longest_page = 1
    add(server, "parent", at=ago(minutes=2))
    add(server, "child", "parent", at=ago(minutes=1))
    assert counted(sync(project), "new", "tracedTwice") == (1, 1)
    assert counted(sync(project), "new", "updated") == (0, 0)
    assert stored_ids() == ["parent"]


@pytest.mark.parametrize("order", list(permutations(["top", "middle", "bottom"])), ids="-".join)
def test_a_chain_counts_once_though_each_sync_sees_only_one_link(server, project, order):
    parents = {"top": "span", "middle": "top", "bottom": "middle"}
    for name in order:
        row = add(server, name, parents[name])
        sync(project)
        server.remove(row)
    assert stored_ids() == ["top"]
    assert_ledger_agrees()


def test_a_parent_that_gains_its_usage_later_takes_its_childs_place(server, project):
    parent = add(server, "parent", usage={})
    add(server, "child", "parent")
    sync(project)
    assert stored_ids() == ["child", "parent"]
    parent["usageDetails"] = LANGCHAIN
    sync(project)
    assert stored_ids() == ["parent"]
    assert_ledger_agrees()


def test_calls_that_only_look_alike_all_count(server, project):
    add(server, "parent")
    add(server, "sibling")
    add(server, "other counts", "parent", usage=LANGCHAIN | {"output": 51})
    add(server, "other model", "parent", model="gpt-4o")
    add(server, "other trace", "parent", traceId="u")
    add(server, "own parent", "own parent")
    add(server, "agent", type="AGENT")
    add(server, "under an agent", "agent")
    assert counted(sync(project), "new", "tracedTwice") == (7, 0)
