"""Service tiers: how the provider served a call."""

STANDARD = "standard"
BATCH = "batch"

_SPELLINGS = {
    "auto": "",
    "unspecified": "",
    "service_tier_unspecified": "",
    "traffic_type_unspecified": "",
    "default": STANDARD,
    "on_demand": STANDARD,
    "standard_only": STANDARD,
    "on_demand_flex": "flex",
    "on_demand_priority": "priority",
    "provisioned_throughput": "provisioned",
}


def service_tier(spelling: str) -> str:
    """Our word for a provider's tier, or "" if the spelling does not say which one served."""
    word = spelling.lower()
    return _SPELLINGS.get(word, word)


def served_tier(requested: str, answered: str) -> str:
    # OpenAI's batch results call themselves "default", so only the caller can know.
    if requested == BATCH and answered == STANDARD:
        return BATCH
    return answered or requested or STANDARD
