import django.db.models.functions.datetime
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("usage", "0034_discounts_by_month"),
    ]

    operations = [
        migrations.AddField(
            model_name="call",
            name="updated_at",
            field=models.DateTimeField(
                db_default=django.db.models.functions.datetime.Now(),
                help_text="By the database's clock: see `ledger.changes`.",
            ),
        ),
        migrations.AddField(
            model_name="channel",
            name="summarised_until",
            field=models.DateField(editable=False, help_text="The last day of its last summary.", null=True),
        ),
        migrations.AddField(
            model_name="channel",
            name="summary",
            field=models.CharField(
                blank=True,
                choices=[("day", "Daily"), ("week", "Weekly"), ("month", "Monthly")],
                db_default="",
                default="",
                help_text="Of the spend, once each day, week or month is over. The first is of the last whole one.",
                max_length=5,
            ),
        ),
        migrations.AddIndex(
            model_name="call",
            index=models.Index(fields=["updated_at", "id"], name="call_updated"),
        ),
        migrations.AddIndex(
            model_name="run",
            index=models.Index(
                condition=models.Q(("unpriced_calls", models.F("calls"))), fields=["started_at"], name="run_unpriced"
            ),
        ),
    ]
