"""Every kind of rewrite. A new one is a row here, a form in `backfill.admin.rewrite_forms`, and a command."""

import msgspec

from backfill.models import Backfill
from backfill.rewrites.base import Rewrite
from backfill.rewrites.erasure import Erasure
from backfill.rewrites.merge import AlreadyMerged, Merge, Rename
from backfill.rewrites.prune import Prune
from backfill.rewrites.removals import DeleteCalls, UndoImport
from backfill.rewrites.time_zone import SetTimeZone

REWRITES: dict[str, type[Rewrite]] = {
    rewrite.kind: rewrite
    for rewrite in (UndoImport, DeleteCalls, Merge, Rename, AlreadyMerged, Erasure, Prune, SetTimeZone)
}


def rewrite_of(backfill: Backfill) -> Rewrite:
    return msgspec.convert(backfill.job.parameters | (backfill.secrets or {}), REWRITES[backfill.job.kind])


def has_steps_left(backfill: Backfill) -> bool:
    return backfill.is_rewrite and rewrite_of(backfill).has_steps_left()
