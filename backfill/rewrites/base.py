"""What a rewrite must say about itself. Planning, resuming, the command and the pages are common to all."""

from collections.abc import Collection
from typing import Any, ClassVar

import msgspec
from django.db import connection
from django.db.models import QuerySet
from msgspec.structs import asdict

from backfill.rewrites.effect import Effect, Summary, effect_on
from usage import values
from usage.formatting import counted, dollars
from usage.ledger.rollups import id_array
from usage.ledger.table import CallTable
from usage.models import Call, Job, Tenant, tenants


class Rewrite(msgspec.Struct, frozen=True, omit_defaults=True, rename="camel"):
    """One request to change history. Its fields are the job's parameters."""

    kind: ClassVar[str]
    page: ClassVar[str]
    title: ClassVar[str]
    description: ClassVar[str]
    permission: ClassVar[str] = "usage.delete_call"
    finality: ClassVar[str] = "Once applied, it cannot be undone."
    secret_fields: ClassVar[tuple[str, ...]] = ()
    """Fields that are kept out of the job's parameters, and forgotten when the job ends."""
    newest_first: ClassVar[bool] = False
    runs_alone: ClassVar[bool] = False
    """Whether the rewrite waits for every other job that changes calls, and other rewrites wait for it."""
    applies_to_figures: ClassVar[bool] = True
    """Whether a preview has to be seen again once its figures have changed."""
    takes_later_calls: ClassVar[bool] = True
    """Whether the rewrite also covers calls that arrive while its job waits in the queue."""

    def calls(self) -> QuerySet[Call]:
        raise NotImplementedError

    def apply(self, table: CallTable, call_ids: list[int], job_id: int) -> Effect:
        """Rewrite some of `calls`, all of one tenant, within that tenant's lock."""
        raise NotImplementedError

    def message(self, effect: Effect, *, dry_run: bool) -> str:
        raise NotImplementedError

    def previewed_subject(self) -> str:
        """What the rewrite acts on, as the preview shows it. Unlike `str(self)`, this is never stored."""
        return str(self)

    def expected_effect(self) -> Effect:
        return effect_on(self.calls())

    def warnings(self) -> list[str]:
        return []

    def other_tenants(self) -> list[int]:
        return []

    def begin(self, job_id: int) -> None:
        """Runs in the transaction that creates the job."""

    def has_steps_left(self) -> bool:
        """For work that does not come in batches of one tenant's calls. One worker at a time does it."""
        return False

    def take_step(self, job: Job) -> None:
        raise NotImplementedError

    def conclude(self, job_id: int) -> Effect:
        """Runs after the last batch, in the transaction that closes the job. Returns the calls that it touched."""
        return Effect()

    def is_same_as(self, other: "Rewrite") -> bool:
        """Whether asking for this rewrite resumes an unfinished job of `other`."""
        return self == other

    def preview(self) -> Summary:
        return self.summary(self.expected_effect(), self.warnings(), job_id=None)

    def summary(self, effect: Effect, warnings: list[str], job_id: int | None) -> Summary:
        dry_run = job_id is None
        message = self.message(effect, dry_run=dry_run)
        return Summary(**asdict(effect), message=message, dry_run=dry_run, job_id=job_id, warnings=warnings)

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The job's parameters, and its secrets."""
        parameters = msgspec.json.decode(msgspec.json.encode(self))
        secrets = {name: parameters.pop(name) for name in self.secret_fields if name in parameters}
        return parameters, secrets

    def still_due(self, tenant_id: int, call_ids: Collection[int]) -> list[int]:
        """The ids in a batch that still match `calls`. A call may have changed since the batch was planned."""
        query, parameters = self.calls().filter(tenant_id=tenant_id).values("id").query.sql_with_params()
        with connection.cursor() as cursor:
            # The batch stands in for the table, so that no statistics can make this a scan of the tenant.
            cursor.execute(
                f"WITH usage_call AS MATERIALIZED (SELECT * FROM usage_call WHERE id = ANY(%s::bigint[])) {query}",
                [id_array(call_ids), *parameters],
            )
            return sorted(row[0] for row in cursor.fetchall())


def tenant_named(slug: str) -> Tenant:
    return tenants.tenant_named(values.required("tenant", values.tenant_slug, slug))


def calls_and_cost(effect: Effect) -> str:
    cost = dollars(effect.cost_usd)
    if effect.unpriced_calls:
        cost += f", and {effect.unpriced_calls:,} unpriced"
    return f"{counted(effect.calls, 'call')} ({cost})"
