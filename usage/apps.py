from contextlib import suppress
from importlib import import_module

from django.apps import AppConfig
from django.db import Error

from usage import days


class UsageConfig(AppConfig):
    name = "usage"
    verbose_name = "Usage"

    def ready(self) -> None:
        from django_q.signals import pre_execute

        # Importing the module connects it to the price book's signals.
        import_module("usage.prices.names")
        pre_execute.connect(_renew_time_zone)


def _renew_time_zone(**signal: object) -> None:
    """An error here would end the worker's process. The task meets the same error, and is tried again."""
    with suppress(Error):
        days.renew()
