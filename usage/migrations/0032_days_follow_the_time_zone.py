from typing import Any

from django.db import migrations
from django.db.models import Q

UTC_DAY = "(started_at AT TIME ZONE 'UTC')::date"
DAY = (
    "greatest((started_at AT TIME ZONE CASE"
    " WHEN started_at < (SELECT regrouped_from FROM usage_calendar WHERE id = 1)"
    " THEN (SELECT former_zone FROM usage_calendar WHERE id = 1)"
    " ELSE coalesce((SELECT zone FROM usage_calendar WHERE id = 1), 'UTC') END)::date,"
    " CASE WHEN started_at >= (SELECT kept_from FROM usage_horizon WHERE id = 1)"
    " THEN (SELECT first_day FROM usage_horizon WHERE id = 1) END)"
)
SIGNS = {"insert": {"new": 1}, "update": {"old": -1, "new": 1}, "delete": {"old": -1}}


def count_runs(day: str) -> list[str]:
    """The functions of the triggers that count each day's runs."""
    functions = []
    for event, signs in SIGNS.items():
        changes = " UNION ALL ".join(f"SELECT *, {sign} AS sign FROM {age}_runs" for age, sign in signs.items())
        functions.append(f"""
            CREATE OR REPLACE FUNCTION usage_count_runs_on_{event}() RETURNS trigger LANGUAGE plpgsql AS $$
            BEGIN
                INSERT INTO usage_dailyruns AS total (tenant_id, day, skill_id, runs)
                SELECT tenant_id, {day}, skill_id, sum(sign)
                FROM ({changes}) change GROUP BY 1, 2, 3 HAVING sum(sign) <> 0
                ON CONFLICT (tenant_id, day, skill_id) DO UPDATE SET runs = total.runs + excluded.runs;
                RETURN NULL;
            END $$
        """)
    return functions


def drop_other_currencies(apps: Any, schema_editor: Any) -> None:
    """Earlier tables hold dollars alone. After going back, `verify_ledger --repair` groups the totals by UTC days."""
    for model in ("Budget", "HistoricalBudget"):
        apps.get_model("usage", model).objects.exclude(unit__in=["usd", "tokens"]).delete()
    for model in ("Invoice", "HistoricalInvoice"):
        apps.get_model("usage", model).objects.filter(~Q(currency="USD")).delete()
    schema_editor.execute("SET CONSTRAINTS ALL IMMEDIATE")


class Migration(migrations.Migration):
    dependencies = [("usage", "0031_time_zone_and_currencies")]

    operations = [
        migrations.RunSQL("UPDATE usage_charge SET charge = charge_usd", migrations.RunSQL.noop),
        migrations.RunSQL(
            "UPDATE usage_horizon SET first_day = (kept_from AT TIME ZONE 'UTC')::date", migrations.RunSQL.noop
        ),
        migrations.RunSQL(count_runs(DAY), count_runs(UTC_DAY)),
        migrations.RunPython(migrations.RunPython.noop, drop_other_currencies),
    ]
