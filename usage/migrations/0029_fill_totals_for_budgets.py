from typing import Any

from django.db import migrations
from django.db.models import Q

# From the daily totals, since those of pruned days have no calls left.
MONTHLY_SPEND = """
INSERT INTO usage_monthlyspend
    (tenant_id, month, provider, model, calls, unpriced_calls, input_tokens, output_tokens, cost_usd)
SELECT tenant_id, date_trunc('month', day::timestamp)::date, provider, model,
    sum(calls), sum(unpriced_calls), sum(input_tokens), sum(output_tokens), sum(cost_usd)
FROM usage_dailyspend GROUP BY 1, 2, 3, 4
"""
LABEL_ESTIMATES = """
INSERT INTO usage_dailylabelestimate
    (tenant_id, day, provider, model, key, value, calls, estimated_cost_usd, estimated_tokens)
SELECT tenant_id, (called_at AT TIME ZONE 'UTC')::date, named.*, count(*),
    coalesce(sum(estimated_cost_usd) FILTER (WHERE cost_usd IS NULL), 0),
    coalesce(sum(estimated_tokens) FILTER (WHERE input_tokens IS NULL), 0)
FROM usage_call, LATERAL (
    SELECT provider, model, '', '' UNION ALL SELECT '', '', key, value FROM jsonb_each_text(tags)
) named (own_provider, own_model, own_key, own_value)
WHERE (estimated_cost_usd IS NOT NULL OR estimated_tokens IS NOT NULL) AND status IN ('ok', 'aborted')
GROUP BY 1, 2, 3, 4, 5, 6
"""
DEPLOYMENTS = """
INSERT INTO usage_deployment (tenant_id, name, provider, model, answered_at)
SELECT DISTINCT ON (tenant_id, requested_model) tenant_id, requested_model, provider, model, called_at
FROM usage_call WHERE requested_model <> '' AND called_at > now() - interval '30 days'
ORDER BY tenant_id, requested_model, called_at DESC
"""


def drop_new_kinds_of_budget(apps: Any, schema_editor: Any) -> None:
    """Without their new columns they would be taken for others: a shared budget for a default, say."""
    released = Q(shared=False, cost_center="", other_level="", period__in=["day", "week", "month"])
    for model in ("Budget", "HistoricalBudget"):
        apps.get_model("usage", model).objects.exclude(released).delete()
    apps.get_model("usage", "TopUp").objects.filter(Q(tenant=None) | Q(expires_at=None) | ~Q(other_level="")).delete()


class Migration(migrations.Migration):
    dependencies = [("usage", "0028_budgets_for_any_slice")]

    operations = [
        migrations.RunSQL(MONTHLY_SPEND, "DELETE FROM usage_monthlyspend"),
        migrations.RunSQL(LABEL_ESTIMATES, "DELETE FROM usage_dailylabelestimate"),
        migrations.RunSQL(DEPLOYMENTS, "DELETE FROM usage_deployment"),
        migrations.RunPython(migrations.RunPython.noop, drop_new_kinds_of_budget),
    ]
