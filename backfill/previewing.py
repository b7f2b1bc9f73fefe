from collections.abc import Callable, Sequence

from backfill.operations import Operation
from backfill.outcome import Outcome
from backfill.planning import batches_of, candidates
from backfill.scope import Scope
from backfill.tally import Tallier, changed_runs
from usage.ledger import amending


def preview(
    operation: Operation, scope: Scope, on_batch: Callable[[Sequence[amending.Revision]], None] | None = None
) -> Outcome:
    """A dry run in this process, which writes nothing at all."""
    tallier, revise = Tallier(), operation.at_current_prices()
    for tenant_id, call_ids in batches_of(candidates(operation, scope)):
        revisions = amending.preview(tenant_id, call_ids, revise)
        tallier.count(revisions)
        tallier.count_runs(changed_runs(revisions))
        if on_batch:
            on_batch(revisions)
    return Outcome.of(tallier.tally(), scope, dry_run=True)
