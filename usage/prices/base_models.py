"""One name for a model, whichever reseller, region, date or alias a call named it by."""

import re

from usage.models import LLMModel, Provider, UsedModel

# As in anthropic/claude-haiku-4.5 and global.anthropic.claude-haiku-4-5-20251001-v1:0.
_RESELLERS_PREFIX = re.compile(r"^(.*/|([a-z-]+\.)+)")
_RESELLERS_SUFFIX = re.compile(r"([-@]20\d{6})?(-v\d+(:\d+)?)?$")


def base_models() -> dict[tuple[str, str], str]:
    """For each (provider, model) in use that the price book knows: its maker's name for it, else the book's."""
    matched = list(UsedModel.objects.exclude(model=None).values_list("provider", "name", "model__name"))
    if not matched:
        return {}
    # Only those who make models have a rule for their names.
    makers = Provider.objects.filter(model_match__isnull=False).exclude(id="aws").values("id")
    makers_names = set(LLMModel.objects.filter(provider__in=makers).values_list("name", flat=True))
    return {(provider, name): _base_name(listed, makers_names) for provider, name, listed in matched}


def _base_name(listed: str, makers_names: set[str]) -> str:
    if listed in makers_names:
        return listed
    bare = _RESELLERS_SUFFIX.sub("", _RESELLERS_PREFIX.sub("", listed.lower()), count=1)
    dashed = bare.replace(".", "-")
    for spelling in (bare, dashed, f"{dashed}-latest", f"{dashed}-0"):
        if spelling in makers_names:
            return spelling
    return listed
