"""Where a batch's calls go: a merged tenant's to the one that took it over, and a pruned day's nowhere."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from django.db import connection

from usage import exactjson
from usage.db.prepared import execute_often
from usage.ledger.entry import Entry
from usage.ledger.history.tenant_merge import move_calls, move_earlier_copies
from usage.ledger.identity.former_ids import take_present_ids
from usage.ledger.identity.stored_reports import Key, stored_reports
from usage.ledger.table import CallTable

_DESTINATIONS = """
    SELECT named.slug, tenant.id, tenant.slug,
        ARRAY(SELECT merging_id FROM usage_formerslug WHERE tenant_id = tenant.id AND merging_id IS NOT NULL),
        EXISTS (SELECT FROM usage_formercallid WHERE tenant_id = tenant.id),
        (SELECT kept_from FROM usage_horizon WHERE id = 1),
        (SELECT max(called_at) FROM usage_prunedreport WHERE tenant_id = tenant.id),
        EXISTS (SELECT FROM usage_tenant WHERE lower(slug) = lower(tenant.slug) AND id <> tenant.id OFFSET 0)
    FROM json_array_elements_text(%s::json) named (slug), LATERAL (
        SELECT id, slug FROM usage_tenant WHERE id = coalesce(
            (SELECT tenant_id FROM usage_formerslug WHERE slug = named.slug),
            (SELECT id FROM usage_tenant WHERE slug = named.slug)
        ) OFFSET 0
    ) tenant
"""


@dataclass
class Destinations:
    ids: dict[str, int] = field(default_factory=dict)
    """The current tenant's id, by the slug that was named. A slug that is new is left out."""
    slugs: dict[str, str] = field(default_factory=dict)
    """The current tenant's slug, by the slug that was named."""
    merges: dict[int, int] = field(default_factory=dict)
    """The merges under way: the id of each old tenant, and that of the one that is taking it over."""
    has_former_ids: bool = False
    kept_from: datetime | None = None
    latest_pruned: datetime | None = None
    """The latest time that a source gave to a pruned call of these tenants."""
    with_namesakes: set[int] = field(default_factory=set)
    """The tenants whose slugs differ from another's only by case."""

    def direct(self, table: CallTable, entries: Sequence[Entry]) -> None:
        """Give the entries their current tenants and ids. The caller locks those, and the old ones of `merges`."""
        for entry in entries:
            entry.tenant_id = self.ids[entry.tenant]
        for old_tenant, tenant in self.merges.items():
            move_earlier_copies(table, [entry for entry in entries if entry.tenant_id == tenant], old_tenant, tenant)
        if self.has_former_ids or self.merges:
            take_present_ids(entries)
        for entry in entries:
            entry.tenant = self.slugs[entry.tenant]

    def bring_over(self, table: CallTable, source: str, keys: Collection[Key]) -> None:
        """Move these calls to their current tenants now, if a merge has not yet moved them."""
        for old_tenant, tenant in self.merges.items():
            waiting = {(old_tenant, external_id) for tenant_id, external_id in keys if tenant_id == tenant}
            if call_ids := {report.id for report in stored_reports(source, waiting)}:
                move_calls(table, call_ids, old_tenant, tenant)


def destinations_of(slugs: Collection[str]) -> Destinations:
    """Merges and pruning begin under the tenants' locks, so the answer stays true while the caller holds them."""
    found = Destinations()
    with connection.cursor() as cursor:
        execute_often(cursor, _DESTINATIONS, [exactjson.dumps(list(slugs))])
        for named, tenant_id, slug, old_tenants, has_former_ids, kept_from, pruned, has_namesake in cursor.fetchall():
            found.ids[named], found.slugs[named] = tenant_id, slug
            found.merges |= dict.fromkeys(old_tenants, tenant_id)
            found.has_former_ids |= has_former_ids
            found.kept_from = kept_from
            found.latest_pruned = max(filter(None, (pruned, found.latest_pruned)), default=None)
            if has_namesake:
                found.with_namesakes.add(tenant_id)
    return found
