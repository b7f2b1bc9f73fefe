"""Mistral's OCR, which is billed by the page."""

from usage.metering.counts import Counts, Reading, nonzero
from usage.metering.formats.accounting import Fields
from usage.metering.formats.fields import part
from usage.metering.fragment import Fragment

FIELDS = Fields(
    "usage_info",
    {"pages": ["pages_processed"], "annotated": ["pages_processed_annotation"]},
    free=["doc_size_bytes"],
)


def recognises(fragment: Fragment) -> bool:
    return "pages_processed" in part(fragment, "usage_info")


def read(fragment: Fragment) -> Reading:
    found, unread = FIELDS.place(fragment)
    annotated = found["annotated"]
    if fragment.get("annotated") and not annotated:
        annotated = found["pages"]
    return Reading(Counts(other=nonzero(page=max(found["pages"], annotated), annotatedPage=annotated)), unread=unread)
