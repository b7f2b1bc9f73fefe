from django.apps import AppConfig
from django.db.models.signals import post_migrate


class CosttrackerConfig(AppConfig):
    name = "costtracker"

    def ready(self) -> None:
        from costtracker.groups import ensure_groups

        post_migrate.connect(ensure_groups, sender=self)
