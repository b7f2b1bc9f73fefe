"""Azure's Foundry Models. A meter may have only a version, and leave the family to its product."""

import re
from functools import lru_cache

from usage.billing.bills.clouds.lines import LLMLine, Named, halves
from usage.billing.bills.clouds.spellings import Spellings, words_of

ID = "azure"

_CATEGORIES = re.compile(r"Foundry Models|Azure OpenAI( Service)?", re.IGNORECASE)
_PRODUCTS = re.compile(r"Azure OpenAI|Azure \w+( \w+)? Models|.*Foundry Provisioned", re.IGNORECASE)
_MARKETPLACE = re.compile(r"\bClaude\b|paygo-inference", re.IGNORECASE)
_FIXED = re.compile(r"\bProvisioned (Managed|Throughput)|\bPTUs?\b", re.IGNORECASE)
_METERS = re.compile(r".* Tokens$|Provisioned Managed ", re.IGNORECASE)
_FAMILIES = {"openai": "gpt"}


@lru_cache(maxsize=4096)
def llm_line(category: str, product: str, meter: str, description: str = "") -> LLMLine | None:
    """A description is "<product> - <SKU> - <region>", and stands in for the columns that an export lacks."""
    if _MARKETPLACE.search(f"{product} {meter} {description}"):
        names_it = _MARKETPLACE.search(product) or "claude" in meter.lower()
        return LLMLine.of(product or category, meter if meter and names_it else description or meter)
    described, _, rest = description.partition(" - ")
    product, meter = product or described, meter or rest.partition(" - ")[0]
    by_meter_alone = not (category or product) and _METERS.match(meter)
    if not (_CATEGORIES.fullmatch(category) or _PRODUCTS.match(product) or "OpenAI" in product or by_meter_alone):
        return None
    return LLMLine.of(product or category, meter, is_fixed=_FIXED.search(f"{product} {meter}"))


def models_of(name: str, spellings: Spellings) -> Named:
    product, meter = halves(name)
    found = spellings.models_in(meter)
    if _MARKETPLACE.search(product):
        found |= spellings.models_in(product)
    elif not found and (family := _family(product)):
        found = spellings.models_in(f"{family} {meter}")
    return Named(tuple(sorted(found)))


def _family(product: str) -> str:
    """For example gpt for Azure OpenAI GPT5, and grok for Azure Grok Models."""
    first, _, rest = product.lower().partition(" ")
    maker = next(iter(words_of(rest)), "") if first == "azure" else ""
    return _FAMILIES.get(maker, maker)
