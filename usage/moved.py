"""Where released code has moved to. Stored schedules, queued tasks and users' scripts still hold the old paths."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pkgutil import resolve_name
from types import ModuleType

# A row is a module or package, or one name as "module:name". The product itself imports only the new paths.
MOVED = {
    "backfill.outcome:counted": "usage.formatting:counted",
    "backfill.working": "backfill.worker",
    "usage.admin.alerts": "usage.admin.budgets.alerts",
    "usage.admin.analysis": "usage.admin.investigate.analysis",
    "usage.admin.analysis_tables": "usage.admin.investigate.analysis_tables",
    "usage.admin.anomalies": "usage.admin.investigate.anomalies",
    "usage.admin.base": "usage.admin.widgets.base",
    "usage.admin.budgets": "usage.admin.budgets.budgets",
    "usage.admin.call_page": "usage.admin.spend.call_page",
    "usage.admin.calls": "usage.admin.spend.calls",
    "usage.admin.cases": "usage.admin.spend.cases",
    "usage.admin.channels": "usage.admin.budgets.channels",
    "usage.admin.charts": "usage.admin.widgets.charts",
    "usage.admin.dashboard": "usage.admin.spend.dashboard",
    "usage.admin.jobs": "usage.admin.corrections.jobs",
    "usage.admin.keys": "usage.admin.connections.keys",
    "usage.admin.langfuse": "usage.admin.connections.langfuse",
    "usage.admin.langfuse_overview": "usage.admin.connections.langfuse_overview",
    "usage.admin.last_runs": "usage.admin.spend.last_runs",
    "usage.admin.ledger_lists": "usage.admin.spend.ledger_lists",
    "usage.admin.links": "usage.links",
    "usage.admin.llm_models": "usage.admin.prices.llm_models",
    "usage.admin.overview": "usage.admin.spend.overview",
    "usage.admin.pages": "usage.admin.widgets.pages",
    "usage.admin.price_forms": "usage.admin.prices.price_forms",
    "usage.admin.price_history": "usage.admin.prices.price_history",
    "usage.admin.price_notices": "usage.admin.prices.price_notices",
    "usage.admin.price_page": "usage.admin.prices.price_page",
    "usage.admin.prices": "usage.admin.prices.prices",
    "usage.admin.providers": "usage.admin.prices.providers",
    "usage.admin.reconciliation": "usage.admin.billing.reconciliation",
    "usage.admin.reporting": "usage.admin.widgets.reporting",
    "usage.admin.runs": "usage.admin.spend.runs",
    "usage.admin.selection": "usage.admin.widgets.selection",
    "usage.admin.skills": "usage.admin.spend.skills",
    "usage.admin.spend_tables": "usage.admin.widgets.spend_tables",
    "usage.admin.tables": "usage.admin.widgets.tables",
    "usage.admin.tenants": "usage.admin.spend.tenants",
    "usage.admin.thresholds": "usage.admin.budgets.thresholds",
    "usage.admin.unpriced": "usage.admin.prices.unpriced",
    "usage.admin.watch": "usage.admin.spend.watch",
    "usage.api.budgets:ReservationView": "usage.api.reservations:ReservationView",
    "usage.api.budgets:ReservationsView": "usage.api.reservations:ReservationsView",
    "usage.api.budgets:SentReservation": "usage.api.reservations:SentReservation",
    "usage.budgets.reserving:forget_expired": "usage.budgets.holds:forget_expired",
    "usage.budgets.reserving:settle": "usage.budgets.holds:settle",
    "usage.budgets.receivers": "usage.budgets.alerting",
    "usage.budgets.receivers:follow_calls": "usage.retired:follow_calls",
    "usage.diagnostics.receivers": "usage.retired",
    "usage.ledger.recording:record": "usage.retired:record",
    "usage.metering.errors": "usage.errors",
    "usage.metering.exactjson": "usage.exactjson",
    "usage.metering.values": "usage.values",
    "usage.prices.cautions": "usage.prices.warnings",
    "usage.prices.loading": "usage.prices.catalogue_sync",
    "usage.prices.posting": "usage.prices.saving",
    "usage.prices.wording": "usage.prices.descriptions",
    "usage.reports.anomalies": "usage.diagnostics.anomalies",
    "usage.reports.browsing:Position": "usage.reports.searches:Position",
    "usage.reports.period": "usage.period",
    "usage.reports.reconciliation": "usage.billing.reconciliation",
    "usage.reports.skill": "usage.diagnostics.skill",
    "usage.sources.files": "usage.files",
    "usage.sources.ingest:price_all": "usage.pipeline:price_all",
    "usage.sources.records:COUNT_FIELDS": "usage.sources.given_counts:COUNT_FIELDS",
    "usage.sources.records:FIELD_NAMES": "usage.sources.record_fields:FIELD_NAMES",
    "usage.sources.records:folded": "usage.sources.record_fields:folded",
}


def install() -> None:
    sys.meta_path.insert(0, _Finder())


def _new_path(module: str) -> str | None:
    """A module that has no row of its own may have moved with its package."""
    if module in MOVED:
        return MOVED[module]
    package, _, name = module.rpartition(".")
    if package in MOVED and not MOVED[package].startswith(f"{package}."):
        return f"{MOVED[package]}.{name}"
    return None


def _has_moved_names(module: str) -> bool:
    return any(old.startswith(f"{module}:") for old in MOVED)


def _offer_moved_names(module: ModuleType, old_path: str) -> None:
    """They are looked up when first used, so that a lower layer never imports a higher one."""

    def find(name: str) -> object:
        if new := MOVED.get(f"{old_path}:{name}") or MOVED.get(f"{module.__name__}:{name}"):
            return resolve_name(new)
        # A module that became a package of the same name, such as usage.admin.prices.
        if module.__name__ in MOVED and not name.startswith("__") and not _is_submodule(module, name):
            return getattr(import_module(MOVED[module.__name__]), name)
        raise AttributeError(f"module {old_path!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = find


def _is_submodule(package: ModuleType, name: str) -> bool:
    return PathFinder.find_spec(f"{package.__name__}.{name}", package.__path__) is not None


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if not name.startswith(("usage.", "backfill.", "costtracker.")):
            return None
        new_path = _new_path(name)
        if new_path and not new_path.startswith(f"{name}."):
            return ModuleSpec(name, _Alias(new_path))
        if not new_path and not _has_moved_names(name):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _WithMovedNames(name, spec.origin)
        return spec


class _Alias(Loader):
    """Makes the old path the very same module as the new one, so that its code runs once."""

    def __init__(self, new_path: str) -> None:
        self._new_path = new_path

    def exec_module(self, module: ModuleType) -> None:
        moved = sys.modules[module.__name__] = import_module(self._new_path)
        if _has_moved_names(module.__name__):
            _offer_moved_names(moved, module.__name__)


class _WithMovedNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _offer_moved_names(module, module.__name__)
