"""Names that have no price of their own, such as an Azure deployment's, and the models that answer to them."""

from collections.abc import Iterable
from operator import attrgetter

from django.db import connection
from django.db.models import Q

from usage import exactjson
from usage.db.prepared import execute_often
from usage.ledger.entry import Entry
from usage.metering.gateway_names import DATE_SUFFIX
from usage.models import Deployment

_COLUMNS = ("tenant_id", "name", "provider", "model", "answered_at")
_NOTE = f"""
    INSERT INTO usage_deployment AS known ({", ".join(_COLUMNS)})
    SELECT {", ".join(_COLUMNS)} FROM json_populate_recordset(NULL::usage_deployment, %s::json)
    ON CONFLICT (name, tenant_id) DO UPDATE
    SET provider = excluded.provider, model = excluded.model, answered_at = excluded.answered_at
    WHERE excluded.answered_at >= known.answered_at
"""


def note_deployments(calls: Iterable[Entry]) -> None:
    """Remember which model answered to each requested name. The calls' tenants must be locked."""
    latest = {}
    for call in sorted(filter(attrgetter("requested_model"), calls), key=attrgetter("called_at")):
        latest[call.tenant_id, call.requested_model] = call
    rows = []
    for (tenant_id, name), call in latest.items():
        # Most answers only add a date to the name, and cost the same.
        if DATE_SUFFIX.sub("", call.model) != name:
            rows.append(dict(zip(_COLUMNS, (tenant_id, name, call.provider, call.model, call.called_at), strict=True)))
    if rows:
        with connection.cursor() as cursor:
            execute_often(cursor, _NOTE, [exactjson.dumps(rows)])


def deployment_named(name: str, tenant: str) -> Deployment | None:
    """The tenant's own. One app often serves many tenants, so failing that it is the one that answered last."""
    known = Deployment.objects.filter(name=name).order_by("-answered_at")
    own = Q(tenant__slug=tenant) | Q(tenant__former_slugs=tenant)
    return known.filter(own).first() or known.first()
