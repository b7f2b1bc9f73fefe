from decimal import Decimal

from tests.backfill.executions import COHERE_CHAT, COHERE_EMBED, OPENAI_CACHED, execution, lines, step, usage
from tests.backfill.helpers import command, ledger
from tests.helpers import add_price, assert_ledger_agrees, call, store
from usage.models import Call, Provider, Run


def stored(*columns):
    return list(Call.objects.order_by("external_id").values_list(*columns))


def test_token_usage_comes_from_the_kept_fragment_with_model_and_cost(load):
    load(
        [
            execution(
                step("cohere-chat", COHERE_CHAT, "command-r-08-2024"),
                step("cohere-embed", COHERE_EMBED, "embed-v4.0", tokenUsage=usage(0, 0, 0.0)),
                step("claude-chat", "a streamed answer"),
            )
        ]
    )
    outcome = command("backfill_token_usage", "--apply")
    assert stored("model", "input_tokens", "output_tokens", "cost_usd") == [
        ("command-r-08-2024", 159, 16, Decimal("0.00003345")),
        ("embed-v4.0", 50, 0, Decimal("0.000006")),
        ("", None, None, None),
    ]
    assert (outcome["updatedExecutions"], outcome["updatedCalls"]) == (1, 2)
    assert [(group["reason"], group["calls"]) for group in outcome["unfixable"]] == [("usageUnknown", 1)]
    assert Run.objects.get().cost_usd == Decimal("0.00003945")
    assert command("backfill_token_usage", "--apply")["updatedCalls"] == 0
    assert_ledger_agrees()


def test_the_model_comes_from_the_response_else_the_request_else_the_default(load):
    counted = {"tokenUsage": usage(1000, 500)}
    load(
        [
            execution(
                step("openai-chat", {"model": "gpt-4o-mini-2024-07-18"}, "gpt-4o", **counted),
                step("openai-chat", "text", "gpt-4o", **counted),
                step("openai-chat", "text", **counted),
                step("gemini-chat", "text", **counted),
                step("cohere-chat", "text", **counted),
                step("claude-chat", "text", **counted),
            )
        ]
    )
    outcome = command("backfill_costs", "--apply")
    assert stored("model", "model_assumed", "cost_usd") == [
        ("gpt-4o-mini-2024-07-18", False, Decimal("0.00045")),
        ("gpt-4o", False, Decimal("0.0075")),
        ("gpt-4o-mini", True, Decimal("0.00045")),
        ("gemini-2.0-flash", True, Decimal("0.0003")),
        ("command-r-08-2024", True, Decimal("0.00045")),
        ("", False, None),
    ]
    assert [(group["provider"], group["reason"]) for group in outcome["unfixable"]] == [("anthropic", "noModel")]
    assert command("backfill_costs", "--apply")["updatedCalls"] == 0
    assert_ledger_agrees()


def test_a_chat_default_is_never_used_for_an_embedding(load):
    load([execution(step("cohere-embed", COHERE_EMBED), step("openai-embed", tokenUsage=usage(50, 1)))])
    load([execution(step("cohere", COHERE_EMBED), number=2)])
    load(lines([execution(step("openai", tokenUsage=usage(50, 1)), number=3)]).replace("generate", "embed"))
    store(call("no-output", 50, 0, provider="openai", model=None))
    command("backfill_token_usage", "--apply")
    command("backfill_costs", "--apply")
    assert stored("model", "input_tokens", "cost_usd") == [("", 50, None)] * 5


def test_an_edited_default_is_used_for_calls_from_any_source(catalogue):
    Provider.objects.filter(id="openai").update(default_model="gpt-4o")
    store(
        call("a", 1000, 500, provider="openai", model=None), call("b", tenant="globex", provider="openai", model=None)
    )
    command("backfill_costs", "--apply", "--team", "acme")
    assert stored("model", "model_assumed", "cost_usd") == [("gpt-4o", True, Decimal("0.0075")), ("", False, None)]


def test_a_price_added_later_fills_in_only_the_missing_costs(db):
    store(call("a"), call("b", reportedCostUsd="0.7"))
    before = ledger()
    assert [group["reason"] for group in command("backfill_costs", "--apply")["unfixable"]] == ["noPrice"]
    assert ledger() == before
    add_price(input="3", output="10")
    command("backfill_costs", "--apply")
    assert stored("cost_usd") == [(Decimal("0.004"),), (Decimal("0.7"),)]


def test_neither_backfill_changes_an_existing_cost(load):
    charged = {"usage": {"prompt_tokens": 159, "completion_tokens": 16, "cost": 0.25}}
    load(
        [
            execution(
                step("cohere-chat", COHERE_CHAT, tokenUsage={"costUsd": 0.5}),
                step("cohere-chat", COHERE_CHAT, tokenUsage=usage(159, 16, 0.5)),
                step("openai-chat", charged, "gpt-4o", tokenUsage={"costUsd": 0.5}),
            )
        ],
        "--backfill",
    )
    assert stored("model", "input_tokens", "cost_usd", "cost_basis") == [
        (model, 159, Decimal("0.5"), "reported") for model in ("command-r-08-2024", "command-r-08-2024", "gpt-4o")
    ]


def test_repricing_finds_the_cached_and_thinking_tokens_that_the_record_missed(load):
    thinking = {"promptTokenCount": 1000, "candidatesTokenCount": 100, "thoughtsTokenCount": 900}
    gemini = {"modelVersion": "gemini-2.5-flash", "usageMetadata": thinking | {"totalTokenCount": 2000}}
    load(
        [
            execution(
                step("openai-chat", OPENAI_CACHED, model="gpt-4o-mini", tokenUsage=usage(1200, 80, 0.000228)),
                step("gemini-chat", gemini, model="gemini-2.5-flash", tokenUsage=usage(1000, 100, 0.00055)),
                step("claude-chat", "a streamed answer", "claude-haiku-4-5"),
            )
        ]
    )
    assert command("reprice", "--apply")["updatedCalls"] == 2
    # 176 x 0.15 + 1,024 x 0.075 + 80 x 0.60, and 1,000 x 0.30 + 1,000 x 2.50, in millionths of a dollar.
    assert stored("cache_read_tokens", "output_tokens", "cost_usd", "cost_basis", "reported_cost_usd") == [
        (1024, 80, Decimal("0.0001512"), "priceBook", Decimal("0.000228")),
        (0, 1000, Decimal("0.0028"), "priceBook", Decimal("0.00055")),
        (0, None, None, "", None),
    ]
    assert_ledger_agrees()
