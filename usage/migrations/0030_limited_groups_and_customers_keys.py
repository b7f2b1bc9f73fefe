from typing import Any

import django.contrib.postgres.fields
import django.db.models.deletion
from django.conf import settings
from django.db import migrations, models


def take_rights_away(apps: Any, schema_editor: Any) -> None:
    """Earlier tables know no limits, so a limited group would see every tenant. They hold no customer's key."""
    apps.get_model("auth", "Group").permissions.through.objects.filter(group__access__is_limited=True).delete()
    apps.get_model("usage", "ApiKey").objects.filter(scopes=["charges"]).delete()
    schema_editor.execute("SET CONSTRAINTS ALL IMMEDIATE")


class Migration(migrations.Migration):
    dependencies = [
        ("auth", "0012_alter_user_first_name_max_length"),
        ("usage", "0029_fill_totals_for_budgets"),
    ]

    operations = [
        migrations.CreateModel(
            name="GroupAccess",
            fields=[
                (
                    "group",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        related_name="access",
                        serialize=False,
                        to="auth.group",
                    ),
                ),
                ("is_limited", models.BooleanField(default=False)),
                (
                    "cost_centers",
                    django.contrib.postgres.fields.ArrayField(
                        base_field=models.TextField(db_collation="C"), default=list, size=None
                    ),
                ),
                ("oidc_group", models.CharField(blank=True, max_length=200)),
            ],
            options={
                "verbose_name_plural": "group access",
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="Identity",
            fields=[
                (
                    "user",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        related_name="identity",
                        serialize=False,
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
                ("issuer", models.TextField()),
                ("subject", models.TextField()),
                (
                    "oidc_groups",
                    django.contrib.postgres.fields.ArrayField(base_field=models.TextField(), default=list, size=None),
                ),
                ("signed_in_at", models.DateTimeField()),
            ],
            options={
                "verbose_name_plural": "identities",
                "default_permissions": (),
            },
        ),
        migrations.RemoveConstraint(
            model_name="apikey",
            name="key_has_known_scopes",
        ),
        migrations.AddField(
            model_name="budget",
            name="keeps_defaults",
            field=models.BooleanField(
                db_default=False,
                default=False,
                help_text="Otherwise a tenant's own budget replaces the defaults for the same calls.",
                verbose_name="the defaults still apply",
            ),
        ),
        migrations.AddField(
            model_name="historicalbudget",
            name="keeps_defaults",
            field=models.BooleanField(
                db_default=False,
                default=False,
                help_text="Otherwise a tenant's own budget replaces the defaults for the same calls.",
                verbose_name="the defaults still apply",
            ),
        ),
        migrations.AlterField(
            model_name="apikey",
            name="scopes",
            field=django.contrib.postgres.fields.ArrayField(
                base_field=models.CharField(
                    choices=[
                        ("ingest", "Ingest: send calls and reserve budget"),
                        ("read", "Read: calls, prices and reports"),
                        ("admin", "Admin: everything"),
                        ("charges", "Charges: a customer's own statements and page, with no cost or markup"),
                    ],
                    max_length=10,
                ),
                size=None,
            ),
        ),
        migrations.AddConstraint(
            model_name="apikey",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    ("scopes__contained_by", ["ingest", "read", "admin", "charges"]), ("scopes__len__gt", 0)
                ),
                name="key_has_known_scopes",
            ),
        ),
        migrations.AddConstraint(
            model_name="apikey",
            constraint=models.CheckConstraint(
                condition=models.Q(
                    models.Q(("scopes__contains", ["charges"]), _negated=True),
                    models.Q(("scopes", ["charges"]), ("tenant__isnull", False)),
                    _connector="OR",
                ),
                name="customers_key_only_reads_charges",
                violation_error_message="A key with the charges scope needs a tenant, and has no other scope.",
            ),
        ),
        migrations.AddField(
            model_name="groupaccess",
            name="tenants",
            field=models.ManyToManyField(related_name="+", to="usage.tenant"),
        ),
        migrations.AddConstraint(
            model_name="identity",
            constraint=models.UniqueConstraint(fields=("issuer", "subject"), name="identity_once"),
        ),
        migrations.AddConstraint(
            model_name="groupaccess",
            constraint=models.CheckConstraint(
                condition=models.Q(("cost_centers__contains", [""]), _negated=True), name="group_names_its_cost_centers"
            ),
        ),
        migrations.AddConstraint(
            model_name="identity",
            constraint=models.CheckConstraint(
                condition=models.Q(("oidc_groups__contains", [""]), _negated=True), name="identity_names_its_groups"
            ),
        ),
        migrations.RunPython(migrations.RunPython.noop, take_rights_away),
    ]
