"""The colours of a chart's series."""

from collections.abc import Iterable
from zlib import crc32

from usage.models import UsedModel
from usage.prices.base_models import base_models

PALETTE = (
    *("#8b5cf6", "#0ea5e9", "#f59e0b", "#10b981", "#ec4899", "#b45309"),
    *("#84cc16", "#1d4ed8", "#ef4444", "#0f766e", "#f0abfc", "#fde047"),
)
GREY = "#94a3b8"
_MOST_MODELS = 1000
# Turning by this angle keeps each new hue far from those before it.
_GOLDEN_ANGLE = 137.5


def colour(number: int) -> str:
    if number < len(PALETTE):
        return PALETTE[number]
    return f"hsl({number * _GOLDEN_ANGLE % 360:.0f}, 60%, {(35, 50, 65)[number % 3]}%)"


def model_colours(names: Iterable[str]) -> dict[str, str]:
    """By the order in which models were first used, so that each has the same colour in every chart."""
    bases = base_models()
    places: dict[str, int] = {}
    for provider, name in UsedModel.objects.order_by("pk").values_list("provider", "name")[:_MOST_MODELS]:
        places.setdefault(bases.get((provider, name), name), len(places))
    return {name: colour(places.get(name, crc32(name.encode()))) for name in names}
