"""Amazon Bedrock. A Marketplace model is a service of its own; any other is named in the usage type."""

import re
from functools import lru_cache

from usage.billing.bills.clouds.lines import LLMLine, Named, halves
from usage.billing.bills.clouds.spellings import Spellings

ID = "aws"

# The console cuts the word Amazon out.
_EDITION = re.compile(r"\( ?(Amazon )?Bedrock Edition\)", re.IGNORECASE)
_BEDROCK = re.compile(r"(Amazon ?)?Bedrock( ?Service| ?Foundation ?Models)?", re.IGNORECASE)
_OTHER_FEATURES = re.compile(
    r"guardrail|knowledge.?base|data.?automation|agent.?core|flows?.?node|evaluation|prompt.?optimi|customization"
    r"|storage",
    re.IGNORECASE,
)
_FIXED = re.compile(r"Provisioned.?Throughput|Reserved.*TPM", re.IGNORECASE)
_TOKENS = re.compile(r"(input|output|response|read|write).{0,12}token", re.IGNORECASE)
_REGION = re.compile(r"^[A-Z]{2,4}\d?-(MP:([A-Z]{2,4}\d?_)?)?(?=\w\w)")


@lru_cache(maxsize=4096)
def llm_line(service: str, usage_type: str) -> LLMLine | None:
    if not (_EDITION.search(service) or _BEDROCK.fullmatch(service)) or _OTHER_FEATURES.search(usage_type):
        return None
    # Without its region, a line that an admin has mapped is mapped everywhere.
    return LLMLine.of(service, _REGION.sub("", usage_type), is_fixed=_FIXED.search(usage_type))


def console_line(column: str) -> LLMLine | None:
    """A column of Cost Explorer is a service or a usage type."""
    if _TOKENS.search(column) or (_FIXED.search(column) and "mibps" not in column.lower()):
        return llm_line("Amazon Bedrock", column)
    return llm_line(column, "")


def models_of(name: str, spellings: Spellings) -> Named:
    service, usage_type = halves(name)
    if _EDITION.search(service or usage_type):
        found = spellings.models_in(_EDITION.sub("", service or usage_type))
    else:
        found = spellings.models_in(usage_type)
    regional = {model for model in found if not model.startswith("global.")}
    if not (service and usage_type):
        # The line does not say which profile it is for.
        return Named((*sorted(regional), *sorted(found - regional)), first_is_named=len(regional) == 1)
    wanted = found - regional if "global" in usage_type.lower() else regional
    return Named(tuple(sorted(wanted or found)))
