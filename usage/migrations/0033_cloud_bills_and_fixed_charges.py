import django.db.models.deletion
import simple_history.models
from django.conf import settings
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("usage", "0032_days_follow_the_time_zone"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="FixedCharge",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("name", models.CharField(max_length=200)),
                ("provider", models.CharField(max_length=200)),
                (
                    "amount",
                    models.DecimalField(
                        decimal_places=12, help_text="For each month. A credit is negative.", max_digits=32
                    ),
                ),
                ("currency", models.CharField(db_default="USD", default="USD", max_length=3)),
                ("from_month", models.DateField(help_text="Its first day.")),
                (
                    "to_month",
                    models.DateField(blank=True, help_text="The last month's first day. Null with no end.", null=True),
                ),
            ],
        ),
        migrations.CreateModel(
            name="HistoricalFixedCharge",
            fields=[
                ("id", models.BigIntegerField(auto_created=True, blank=True, db_index=True, verbose_name="ID")),
                ("name", models.CharField(max_length=200)),
                ("provider", models.CharField(max_length=200)),
                (
                    "amount",
                    models.DecimalField(
                        decimal_places=12, help_text="For each month. A credit is negative.", max_digits=32
                    ),
                ),
                ("currency", models.CharField(db_default="USD", default="USD", max_length=3)),
                ("from_month", models.DateField(help_text="Its first day.")),
                (
                    "to_month",
                    models.DateField(blank=True, help_text="The last month's first day. Null with no end.", null=True),
                ),
                ("history_id", models.AutoField(primary_key=True, serialize=False)),
                ("history_date", models.DateTimeField(db_index=True)),
                ("history_change_reason", models.CharField(max_length=100, null=True)),
                (
                    "history_type",
                    models.CharField(choices=[("+", "Created"), ("~", "Changed"), ("-", "Deleted")], max_length=1),
                ),
            ],
            options={
                "verbose_name": "historical fixed charge",
                "verbose_name_plural": "historical fixed charges",
                "ordering": ("-history_date", "-history_id"),
                "get_latest_by": ("history_date", "history_id"),
            },
            bases=(simple_history.models.HistoricalChanges, models.Model),
        ),
        migrations.RemoveConstraint(
            model_name="bill",
            name="bill_once",
        ),
        migrations.RemoveConstraint(
            model_name="billeditem",
            name="billed_item_once",
        ),
        migrations.RemoveConstraint(
            model_name="charge",
            name="charge_once",
        ),
        migrations.AddField(
            model_name="bill",
            name="part",
            field=models.TextField(
                blank=True,
                choices=[("", "Whole"), ("early", "Early"), ("late", "Late")],
                db_collation="C",
                db_default="",
                default="",
            ),
        ),
        migrations.AddField(
            model_name="bill",
            name="time_zone",
            field=models.TextField(db_default="UTC", default="UTC", help_text="That in which the day begins and ends."),
        ),
        migrations.AddField(
            model_name="bill",
            name="whole_month",
            field=models.BooleanField(db_default=False, default=False, help_text="The export has months, not days."),
        ),
        migrations.AddField(
            model_name="billeditem",
            name="currency",
            field=models.CharField(db_default="USD", default="USD", max_length=3),
        ),
        migrations.AddField(
            model_name="billeditem",
            name="foreign_amount",
            field=models.DecimalField(
                decimal_places=12,
                help_text="Its dollars follow the rate. `billed_usd` has those of the upload.",
                max_digits=32,
                null=True,
            ),
        ),
        migrations.AddField(
            model_name="billeditem",
            name="kind",
            field=models.TextField(
                blank=True,
                choices=[("usage", "Usage"), ("fixed", "Fixed"), ("credit", "Credit")],
                db_collation="C",
                db_default="usage",
                default="usage",
            ),
        ),
        migrations.AddField(
            model_name="charge",
            name="name",
            field=models.TextField(
                blank=True,
                db_collation="C",
                db_default="",
                default="",
                help_text="That of a fixed charge, on its line.",
            ),
        ),
        migrations.AddField(
            model_name="monthlyspend",
            name="discount_usd",
            field=models.DecimalField(
                db_default=0,
                decimal_places=12,
                default=0,
                help_text="Fixed charges are split by the cost before it.",
                max_digits=32,
            ),
        ),
        migrations.AddConstraint(
            model_name="bill",
            constraint=models.UniqueConstraint(
                fields=("day", "provider", "account", "synced_from", "part"), name="bill_once", nulls_distinct=False
            ),
        ),
        migrations.AddConstraint(
            model_name="billeditem",
            constraint=models.UniqueConstraint(fields=("bill", "name", "kind", "currency"), name="billed_item_once"),
        ),
        migrations.AddConstraint(
            model_name="charge",
            constraint=models.UniqueConstraint(
                condition=models.Q(("name", "")),
                fields=("statement", "month", "provider", "model", "kind"),
                name="charge_once",
            ),
        ),
        migrations.AddField(
            model_name="fixedcharge",
            name="tenant",
            field=models.ForeignKey(
                blank=True,
                help_text="Null if it is split.",
                null=True,
                on_delete=django.db.models.deletion.PROTECT,
                to="usage.tenant",
            ),
        ),
        migrations.AddField(
            model_name="historicalfixedcharge",
            name="history_user",
            field=models.ForeignKey(
                null=True, on_delete=django.db.models.deletion.SET_NULL, related_name="+", to=settings.AUTH_USER_MODEL
            ),
        ),
        migrations.AddField(
            model_name="historicalfixedcharge",
            name="tenant",
            field=models.ForeignKey(
                blank=True,
                db_constraint=False,
                help_text="Null if it is split.",
                null=True,
                on_delete=django.db.models.deletion.DO_NOTHING,
                related_name="+",
                to="usage.tenant",
            ),
        ),
        migrations.AddConstraint(
            model_name="fixedcharge",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    ("from_month__day", 1), models.Q(("to_month", None), ("to_month__day", 1), _connector="OR")
                ),
                name="fixed_charge_is_for_months",
            ),
        ),
        migrations.AddConstraint(
            model_name="fixedcharge",
            constraint=models.CheckConstraint(
                condition=models.Q(("to_month__gte", models.F("from_month"))),
                name="fixed_charge_ends_after_it_starts",
                violation_error_message="Its last month cannot be before its first.",
            ),
        ),
    ]
