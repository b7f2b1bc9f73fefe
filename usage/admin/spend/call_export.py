"""The CSV of calls, which has more columns than a page has room for."""

from collections.abc import Sequence
from operator import attrgetter

from usage import exactjson
from usage.admin.widgets.tables import Column, Table
from usage.days import with_zone
from usage.models import Call
from usage.prices.names import base_models

_ATTRIBUTES = {
    "Call": "external_id",
    "Tenant": "tenant.slug",
    "Skill": "skill_id",
    "Phase": "phase",
    "Model": "model",
    "Input": "input_tokens",
    "Output": "output_tokens",
    "Cost": "cost_usd",
    "User": "user_id",
    "Case": "case_id",
    "Run": "named_run_id",
    "Step": "step_name",
    "Request": "request_id",
    "Response": "response_id",
    "Provider": "provider",
    "Service tier": "service_tier",
    "Status": "status",
    "Source": "source",
    "Cache read tokens": "cache_read_tokens",
    "Cache write tokens": "cache_write_tokens",
    "Reasoning tokens": "reasoning_tokens",
    "Unpriced reason": "unpriced_reason",
}
_values_of = attrgetter(*_ATTRIBUTES.values())


def exported_calls(calls: Sequence[Call]) -> Table:
    bases = base_models()
    rows = []
    for call in calls:
        base_model = bases.get((call.provider, call.model), call.model)
        tags = exactjson.dumps(call.tags) if call.tags else ""
        rows.append([call.called_at, *_values_of(call), base_model, " ".join(call.flags), tags])
    titles = (with_zone("Time"), *_ATTRIBUTES, "Base model", "Flags", "Tags")
    return Table("calls", "Calls", [Column(title) for title in titles], rows)
