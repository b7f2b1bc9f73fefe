"""Vertex AI's embeddings, which have statistics for each text and no usage object."""

from usage.metering.counts import Counts, Reading
from usage.metering.formats import gemini
from usage.metering.formats.accounting import Fields
from usage.metering.formats.fields import part
from usage.metering.fragment import Fragment

FIELDS = Fields(
    "statistics",
    {"input": ["token_count"]},
    gemini.modality_paths(["tokens_details"], [], [], "token_count"),
    free=["billable_character_count"],
)


def recognises(fragment: Fragment) -> bool:
    return "token_count" in part(fragment, "statistics")


def read(fragment: Fragment) -> Reading:
    found, unread = FIELDS.place(fragment)
    return Reading(Counts(found["input"], other=gemini.modalities(found)), unread=unread)
