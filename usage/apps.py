from importlib import import_module

from django.apps import AppConfig


class UsageConfig(AppConfig):
    name = "usage"
    verbose_name = "Usage"

    def ready(self) -> None:
        # These connect themselves to signals.
        for module in ("prices.names", "budgets.receivers", "diagnostics.receivers"):
            import_module(f"usage.{module}")
