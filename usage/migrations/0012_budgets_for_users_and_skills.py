import django.contrib.postgres.fields
import django.db.models.deletion
import django.db.models.functions.text
import django.utils.timezone
from django.db import migrations, models

SUM_HOLDS = """
INSERT INTO usage_heldtotal (tenant_id, expiring_from, skill_id, settled, cost_usd, tokens)
SELECT tenant_id, date_bin('10 seconds', expires_at, 'epoch'), '', false, coalesce(sum(cost_usd), 0), coalesce(sum(tokens), 0)
FROM usage_reservation GROUP BY 1, 2
"""
# The earlier tables cannot hold these, and would take a user's budget for the whole tenant's.
DROP_NEWER_BUDGETS = """
SET CONSTRAINTS ALL IMMEDIATE;
DELETE FROM usage_topup;
DELETE FROM usage_budget WHERE user_id <> '' OR skill_id <> '' OR period = 'week';
"""


class Migration(migrations.Migration):
    dependencies = [
        ("usage", "0011_skill_runs_view"),
    ]

    operations = [
        migrations.CreateModel(
            name="DailyEstimate",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("day", models.DateField()),
                ("user_id", models.TextField(blank=True, db_collation="C", verbose_name="user")),
                ("skill_id", models.TextField(blank=True, db_collation="C", verbose_name="skill")),
                ("calls", models.BigIntegerField()),
                ("estimated_cost_usd", models.DecimalField(decimal_places=12, max_digits=32)),
                ("estimated_tokens", models.BigIntegerField()),
            ],
        ),
        migrations.CreateModel(
            name="HeldTotal",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                ("skill_id", models.TextField(blank=True, db_collation="C", verbose_name="skill")),
                ("expiring_from", models.DateTimeField()),
                (
                    "settled",
                    models.BooleanField(
                        help_text="This row takes off what calls have settled, so its sums are negative."
                    ),
                ),
                ("cost_usd", models.DecimalField(decimal_places=12, max_digits=32)),
                ("tokens", models.BigIntegerField()),
            ],
        ),
        migrations.CreateModel(
            name="TopUp",
            fields=[
                ("id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")),
                (
                    "user_id",
                    models.TextField(
                        blank=True,
                        db_collation="C",
                        default="",
                        help_text="Under a budget for each user: only this one. Empty means each.",
                        verbose_name="user",
                    ),
                ),
                (
                    "skill_id",
                    models.TextField(
                        blank=True,
                        db_collation="C",
                        default="",
                        help_text="Under a budget for each skill: only this one. Empty means each.",
                        verbose_name="skill",
                    ),
                ),
                ("amount", models.DecimalField(decimal_places=12, max_digits=32)),
                (
                    "unit",
                    models.CharField(
                        choices=[("usd", "USD"), ("tokens", "Tokens")],
                        help_text="It lapses if the budget's unit changes.",
                        max_length=10,
                    ),
                ),
                ("expires_at", models.DateTimeField()),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("created_by", models.TextField(blank=True)),
            ],
            options={
                "verbose_name": "top-up",
            },
        ),
        migrations.RemoveConstraint(
            model_name="budget",
            name="budget_has_known_terms",
        ),
        migrations.AddField(
            model_name="alert",
            name="ended_at",
            field=models.DateTimeField(
                blank=True, help_text="When its cause was found to be gone.", null=True, verbose_name="ended"
            ),
        ),
        migrations.AddField(
            model_name="budget",
            name="skill_id",
            field=models.TextField(
                blank=True,
                db_collation="C",
                db_default="",
                default="",
                help_text="Only this skill's calls. * gives each skill this much.",
                verbose_name="skill",
            ),
        ),
        migrations.AddField(
            model_name="budget",
            name="user_id",
            field=models.TextField(
                blank=True,
                db_collation="C",
                db_default="",
                default="",
                help_text="Only this user's calls. * gives each user this much.",
                verbose_name="user",
            ),
        ),
        migrations.AddField(
            model_name="call",
            name="estimated_cost_usd",
            field=models.DecimalField(
                decimal_places=12,
                help_text="Its reservation's. Budgets count it while the cost is unknown.",
                max_digits=32,
                null=True,
            ),
        ),
        migrations.AddField(
            model_name="call",
            name="estimated_tokens",
            field=models.BigIntegerField(help_text="The same, while the usage is unknown.", null=True),
        ),
        migrations.AddField(
            model_name="delivery",
            name="reached",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.TextField(),
                db_default=[],
                default=list,
                help_text="Digests of the URL's targets that have it already.",
                size=None,
            ),
        ),
        migrations.AddField(
            model_name="historicalbudget",
            name="skill_id",
            field=models.TextField(
                blank=True,
                db_default="",
                default="",
                help_text="Only this skill's calls. * gives each skill this much.",
                verbose_name="skill",
            ),
        ),
        migrations.AddField(
            model_name="historicalbudget",
            name="user_id",
            field=models.TextField(
                blank=True,
                db_default="",
                default="",
                help_text="Only this user's calls. * gives each user this much.",
                verbose_name="user",
            ),
        ),
        migrations.AddField(
            model_name="reservation",
            name="skill_id",
            field=models.TextField(blank=True, db_collation="C", db_default="", default="", verbose_name="skill"),
        ),
        migrations.AddField(
            model_name="reservation",
            name="user_id",
            field=models.TextField(blank=True, db_collation="C", db_default="", default="", verbose_name="user"),
        ),
        migrations.AlterField(
            model_name="alert",
            name="kind",
            field=models.CharField(
                choices=[
                    ("budgetSoft", "Soft limit reached"),
                    ("budgetHard", "Hard limit reached"),
                    ("criticalCall", "Critical call"),
                    ("criticalRun", "Critical run"),
                    ("caseSpike", "Case spike"),
                    ("tenantSpike", "Spend spike"),
                    ("unpricedModel", "Unpriced model"),
                    ("syncFailing", "Sync failing"),
                    ("cacheLoss", "Cache loss"),
                    ("similarTenant", "Similar tenant"),
                ],
                max_length=40,
            ),
        ),
        migrations.AlterField(
            model_name="budget",
            name="period",
            field=models.CharField(
                choices=[("day", "UTC day"), ("week", "UTC week, from Monday"), ("month", "UTC month")],
                default="month",
                max_length=10,
            ),
        ),
        migrations.AlterField(
            model_name="historicalbudget",
            name="period",
            field=models.CharField(
                choices=[("day", "UTC day"), ("week", "UTC week, from Monday"), ("month", "UTC month")],
                default="month",
                max_length=10,
            ),
        ),
        migrations.AddIndex(
            model_name="reservation",
            index=models.Index(
                condition=models.Q(("user_id", ""), _negated=True),
                fields=["tenant", "user_id"],
                name="reservation_user",
            ),
        ),
        migrations.AddIndex(
            model_name="tenant",
            index=models.Index(django.db.models.functions.text.Lower("slug"), name="tenant_any_case"),
        ),
        migrations.AddConstraint(
            model_name="budget",
            constraint=models.CheckConstraint(
                condition=models.Q(("period__in", ["day", "week", "month"]), ("unit__in", ["usd", "tokens"])),
                name="budget_has_known_terms",
            ),
        ),
        migrations.AddConstraint(
            model_name="budget",
            constraint=models.CheckConstraint(
                condition=models.Q(("user_id", ""), ("skill_id", ""), _connector="OR"), name="budget_for_user_or_skill"
            ),
        ),
        migrations.AddField(
            model_name="dailyestimate",
            name="tenant",
            field=models.ForeignKey(
                db_constraint=False,
                db_index=False,
                on_delete=django.db.models.deletion.DO_NOTHING,
                related_name="+",
                to="usage.tenant",
            ),
        ),
        migrations.AddField(
            model_name="heldtotal",
            name="tenant",
            field=models.ForeignKey(
                db_constraint=False,
                db_index=False,
                on_delete=django.db.models.deletion.DO_NOTHING,
                related_name="+",
                to="usage.tenant",
            ),
        ),
        migrations.AddField(
            model_name="topup",
            name="budget",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.CASCADE, related_name="top_ups", to="usage.budget"
            ),
        ),
        migrations.AddField(
            model_name="topup",
            name="tenant",
            field=models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, related_name="+", to="usage.tenant"),
        ),
        migrations.AddConstraint(
            model_name="dailyestimate",
            constraint=models.UniqueConstraint(
                fields=("tenant", "day", "user_id", "skill_id"), name="daily_estimate_once"
            ),
        ),
        migrations.AddConstraint(
            model_name="heldtotal",
            constraint=models.UniqueConstraint(
                fields=("tenant", "expiring_from", "skill_id", "settled"), name="held_total_once"
            ),
        ),
        migrations.AddConstraint(
            model_name="topup",
            constraint=models.CheckConstraint(condition=models.Q(("amount__gt", 0)), name="top_up_adds"),
        ),
        migrations.RunSQL([SUM_HOLDS], [DROP_NEWER_BUDGETS]),
    ]
