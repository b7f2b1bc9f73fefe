import pytest

from usage.metering.matching import KnownModel, KnownProvider, Matcher

MATCHER = Matcher(
    [
        KnownProvider("maker", name_match={"contains": "maker"}, model_match={"starts_with": "big"}),
        KnownProvider("cloud", fallbacks=["maker"]),
    ],
    [
        KnownModel(1, "maker", "big", aliases=["prod"], match={"starts_with": "big"}),
        KnownModel(2, "maker", "big-tuned"),
        KnownModel(3, "home", "Llama-Local", aliases=["House", "llama-local-q4"]),
        KnownModel(4, "home", "llama-local-20260101"),
        KnownModel(5, "home", "llama-local-q4"),
        KnownModel(6, "home", "twin"),
        KnownModel(7, "away", "twin"),
    ],
)


def best(provider, name):
    return next((model.id for model in MATCHER.models(provider, name)), None)


@pytest.mark.parametrize(
    "name",
    [
        "llama-local",
        "LLAMA-LOCAL",
        "models/llama-local",
        "llama-local-20260215",
        "llama-local-2026-02-15",
        "llama-local@20260215",
        "house",
        "HOUSE-2026-02-15",
    ],
)
def test_an_admins_model_matches_its_name_or_alias_in_any_case_with_a_date_suffix(name):
    assert best("home", name) == 3


@pytest.mark.parametrize(
    "name",
    ["llama", "local", "llama-local-mini", "my-llama-local", "llama-local-2", "llama-local-20261399", "greenhouse", ""],
)
def test_nothing_matches_an_admins_model_by_substring(name):
    assert best("home", name) is None


def test_an_exact_name_wins_over_a_date_suffix_an_alias_and_a_catalogue_rule():
    assert best("home", "llama-local-20260101") == 4
    assert best("home", "llama-local-q4") == 5
    assert best("maker", "big-tuned") == best("maker", "big-tuned-2026-02-15") == 2
    assert best("maker", "big-other") == 1


def test_a_model_belongs_to_its_provider_and_to_those_who_resell_its_models():
    assert best("away", "llama-local") is None
    assert best("home", "big") is None
    assert best("cloud", "big") == best("cloud", "prod") == 1


@pytest.mark.parametrize(
    ("provider", "model", "expected"),
    [
        ("", "big-1", "maker"),
        ("", "HOUSE", "home"),
        ("", "llama-local-2026-02-15", "home"),
        ("", "us.anthropic.claude-x", "aws"),
        ("", "twin", ""),
        ("", "unheard-of", ""),
        ("Claude", "", "anthropic"),
        ("The Maker Inc", "", "maker"),
        ("Unheard-Of", "big", "unheard-of"),
    ],
)
def test_a_provider_is_recognised_or_inferred_but_never_guessed(provider, model, expected):
    assert MATCHER.provider(provider, model) == expected
