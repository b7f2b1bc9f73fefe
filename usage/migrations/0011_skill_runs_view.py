from django.db import migrations


def breakdown(column: str) -> str:
    return f"""(
        SELECT coalesce(jsonb_object_agg(part.name, to_jsonb(part) - 'name'), '{{}}') FROM (
            SELECT
                coalesce(nullif(call.{column}, ''), '(none)') AS name,
                coalesce(sum(call.input_tokens + call.output_tokens) FILTER (WHERE call.status <> 'cacheHit'), 0)
                    AS tokens,
                trim_scale(sum(call.cost_usd)) AS cost_usd,
                count(*) AS calls,
                count(*) - count(call.cost_usd) AS unpriced_calls
            FROM usage_call call
            WHERE call.tenant_id = run.tenant_id AND call.run_id = run.run_id AND call.skill_id = run.skill_id
            GROUP BY 1
        ) part
    )"""


SKILL_RUNS = f"""
CREATE VIEW skill_runs AS SELECT
    run.run_id AS id,
    tenant.slug AS workspace_id,
    nullif(run.skill_id, '') AS skill_id,
    run.started_at AS created_at,
    run.calls,
    run.unpriced_calls,
    jsonb_build_object(
        'total_tokens', run.input_tokens + run.output_tokens,
        'input_tokens', run.input_tokens,
        'output_tokens', run.output_tokens,
        'estimated_cost_usd', CASE WHEN run.unpriced_calls < run.calls THEN trim_scale(run.cost_usd) END,
        'by_provider', {breakdown("provider")},
        'by_phase', {breakdown("phase")}
    ) AS token_usage
FROM usage_run run JOIN usage_tenant tenant ON tenant.id = run.tenant_id
"""


class Migration(migrations.Migration):
    dependencies = [("usage", "0010_statements")]

    operations = [migrations.RunSQL([SKILL_RUNS], "DROP VIEW skill_runs")]
