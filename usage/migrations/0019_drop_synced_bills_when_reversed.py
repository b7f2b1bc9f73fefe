from typing import Any

from django.db import migrations


def drop_synced_bills(apps: Any, schema_editor: Any) -> None:
    """Without their accounts they would pass for uploads, count twice, and share a key."""
    apps.get_model("usage", "Bill").objects.exclude(synced_from=None).delete()


class Migration(migrations.Migration):
    dependencies = [("usage", "0018_approximate_spend")]

    operations = [migrations.RunPython(migrations.RunPython.noop, drop_synced_bills)]
