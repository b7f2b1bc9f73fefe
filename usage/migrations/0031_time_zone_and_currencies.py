import django.db.models.deletion
import django.db.models.functions.math
import django.utils.timezone
import simple_history.models
from django.conf import settings
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("usage", "0030_limited_groups_and_customers_keys"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="Calendar",
            fields=[
                ("id", models.SmallIntegerField(default=1, primary_key=True, serialize=False)),
                ("zone", models.TextField()),
                ("former_zone", models.TextField(blank=True)),
                (
                    "regrouped_from",
                    models.DateTimeField(help_text="Earlier calls are still grouped by the former zone.", null=True),
                ),
            ],
            options={
                "verbose_name": "time zone",
                "default_permissions": ("change",),
            },
        ),
        migrations.CreateModel(
            name="ExchangeRate",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("currency", models.CharField(max_length=3)),
                ("month", models.DateField(help_text="Its first day.")),
                ("per_usd", models.DecimalField(decimal_places=12, max_digits=32, verbose_name="per US dollar")),
            ],
        ),
        migrations.CreateModel(
            name="HistoricalExchangeRate",
            fields=[
                ("id", models.BigIntegerField(auto_created=True, blank=True, db_index=True, verbose_name="ID")),
                ("currency", models.CharField(max_length=3)),
                ("month", models.DateField(help_text="Its first day.")),
                ("per_usd", models.DecimalField(decimal_places=12, max_digits=32, verbose_name="per US dollar")),
                ("history_id", models.AutoField(primary_key=True, serialize=False)),
                ("history_date", models.DateTimeField(db_index=True)),
                ("history_change_reason", models.CharField(max_length=100, null=True)),
                (
                    "history_type",
                    models.CharField(choices=[("+", "Created"), ("~", "Changed"), ("-", "Deleted")], max_length=1),
                ),
            ],
            options={
                "verbose_name": "historical exchange rate",
                "verbose_name_plural": "historical exchange rates",
                "ordering": ("-history_date", "-history_id"),
                "get_latest_by": ("history_date", "history_id"),
            },
            bases=(simple_history.models.HistoricalChanges, models.Model),
        ),
        migrations.RemoveConstraint(
            model_name="budget",
            name="budget_counts_whole_tokens",
        ),
        migrations.RemoveConstraint(
            model_name="budget",
            name="budget_has_known_terms",
        ),
        migrations.AddField(
            model_name="charge",
            name="charge",
            field=models.DecimalField(
                decimal_places=4, default=0, help_text="In the statement's currency.", max_digits=36
            ),
            preserve_default=False,
        ),
        migrations.AddField(
            model_name="charge",
            name="per_usd",
            field=models.DecimalField(db_default=1, decimal_places=12, default=1, max_digits=32),
        ),
        migrations.AddField(
            model_name="closedstatement",
            name="currency",
            field=models.CharField(db_default="USD", default="USD", max_length=3),
        ),
        migrations.AddField(
            model_name="closedstatement",
            name="per_usd",
            field=models.DecimalField(db_default=1, decimal_places=12, default=1, max_digits=32),
        ),
        migrations.AddField(
            model_name="closedstatement",
            name="time_zone",
            field=models.TextField(db_default="UTC", default="UTC"),
        ),
        migrations.AddField(
            model_name="historicalinvoice",
            name="currency",
            field=models.CharField(db_default="USD", default="USD", max_length=3),
        ),
        migrations.AddField(
            model_name="historicalinvoice",
            name="foreign_total",
            field=models.DecimalField(
                decimal_places=12,
                help_text="In place of dollars, which follow the rate.",
                max_digits=32,
                null=True,
                verbose_name="total in its currency",
            ),
        ),
        migrations.AddField(
            model_name="historicaltenant",
            name="currency",
            field=models.CharField(db_default="USD", default="USD", help_text="That of its statements.", max_length=3),
        ),
        migrations.AddField(
            model_name="horizon",
            name="first_day",
            field=models.DateField(
                default=django.utils.timezone.now, help_text="The day that began then, in the time zone of that time."
            ),
            preserve_default=False,
        ),
        migrations.AddField(
            model_name="invoice",
            name="currency",
            field=models.CharField(db_default="USD", default="USD", max_length=3),
        ),
        migrations.AddField(
            model_name="invoice",
            name="foreign_total",
            field=models.DecimalField(
                decimal_places=12,
                help_text="In place of dollars, which follow the rate.",
                max_digits=32,
                null=True,
                verbose_name="total in its currency",
            ),
        ),
        migrations.AddField(
            model_name="tenant",
            name="currency",
            field=models.CharField(db_default="USD", default="USD", help_text="That of its statements.", max_length=3),
        ),
        migrations.AlterField(
            model_name="budget",
            name="period",
            field=models.CharField(
                choices=[
                    ("day", "Day"),
                    ("week", "Week, from Monday"),
                    ("month", "Month"),
                    ("quarter", "Quarter"),
                    ("year", "Year"),
                    ("total", "In total, never reset"),
                ],
                default="month",
                max_length=10,
            ),
        ),
        migrations.AlterField(
            model_name="budget",
            name="refuse_unpriced",
            field=models.BooleanField(
                default=False,
                help_text="Their calls cannot use up a budget in money.",
                verbose_name="refuse unpriced models",
            ),
        ),
        migrations.AlterField(
            model_name="budget",
            name="unit",
            field=models.CharField(default="usd", max_length=10),
        ),
        migrations.AlterField(
            model_name="historicalbudget",
            name="period",
            field=models.CharField(
                choices=[
                    ("day", "Day"),
                    ("week", "Week, from Monday"),
                    ("month", "Month"),
                    ("quarter", "Quarter"),
                    ("year", "Year"),
                    ("total", "In total, never reset"),
                ],
                default="month",
                max_length=10,
            ),
        ),
        migrations.AlterField(
            model_name="historicalbudget",
            name="refuse_unpriced",
            field=models.BooleanField(
                default=False,
                help_text="Their calls cannot use up a budget in money.",
                verbose_name="refuse unpriced models",
            ),
        ),
        migrations.AlterField(
            model_name="historicalbudget",
            name="unit",
            field=models.CharField(default="usd", max_length=10),
        ),
        migrations.AlterField(
            model_name="historicalinvoice",
            name="total_usd",
            field=models.DecimalField(blank=True, decimal_places=12, max_digits=32, null=True, verbose_name="total"),
        ),
        migrations.AlterField(
            model_name="invoice",
            name="total_usd",
            field=models.DecimalField(blank=True, decimal_places=12, max_digits=32, null=True, verbose_name="total"),
        ),
        migrations.AlterField(
            model_name="topup",
            name="unit",
            field=models.CharField(help_text="It lapses if the budget's unit changes.", max_length=10),
        ),
        migrations.AddConstraint(
            model_name="budget",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    ("period__in", ["day", "week", "month", "quarter", "year", "total"]),
                    ("unit__regex", "^([a-z]{3}|tokens)$"),
                ),
                name="budget_has_known_terms",
            ),
        ),
        migrations.AddConstraint(
            model_name="budget",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(("unit", "tokens"), _negated=True),
                    models.Q(
                        ("hard_limit", django.db.models.functions.math.Floor("hard_limit")),
                        ("soft_limit", django.db.models.functions.math.Floor("soft_limit")),
                    ),
                    _connector="OR",
                ),
                name="budget_counts_whole_tokens",
            ),
        ),
        migrations.AddConstraint(
            model_name="invoice",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(("currency", "USD"), ("foreign_total", None), ("total_usd__isnull", False)),
                    models.Q(
                        models.Q(("currency", "USD"), _negated=True),
                        ("foreign_total__isnull", False),
                        ("total_usd", None),
                    ),
                    _connector="OR",
                ),
                name="invoice_has_one_total",
            ),
        ),
        migrations.AddConstraint(
            model_name="calendar",
            constraint=models.CheckConstraint(condition=models.Q(("id", 1)), name="one_calendar"),
        ),
        migrations.AddConstraint(
            model_name="calendar",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(("former_zone", ""), ("regrouped_from", None)),
                    models.Q(models.Q(("former_zone", ""), _negated=True), ("regrouped_from__isnull", False)),
                    _connector="OR",
                ),
                name="regrouping_has_a_former_zone",
            ),
        ),
        migrations.AddConstraint(
            model_name="exchangerate",
            constraint=models.UniqueConstraint(
                fields=("currency", "month"),
                name="exchange_rate_once",
                violation_error_message="This currency already has a rate for this month. Change that one.",
            ),
        ),
        migrations.AddConstraint(
            model_name="exchangerate",
            constraint=models.CheckConstraint(
                condition=models.Q(("month__day", 1)), name="exchange_rate_is_for_a_month"
            ),
        ),
        migrations.AddConstraint(
            model_name="exchangerate",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    ("currency__regex", "^[A-Z]{3}$"), ("per_usd__gt", 0), models.Q(("currency", "USD"), _negated=True)
                ),
                name="exchange_rate_converts",
            ),
        ),
        migrations.AddField(
            model_name="historicalexchangerate",
            name="history_user",
            field=models.ForeignKey(
                null=True, on_delete=django.db.models.deletion.SET_NULL, related_name="+", to=settings.AUTH_USER_MODEL
            ),
        ),
    ]
