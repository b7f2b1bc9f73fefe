from django.db import migrations

# A name that a call lacks is NULL in the views. As in every total, the app's own cache hits count no tokens.
TIER = """
    LEFT JOIN usage_usedmodel used ON used.provider = spend.provider AND used.name = spend.model
    LEFT JOIN usage_llmmodel known ON known.id = used.model_id
"""


def billed(tokens: str) -> str:
    return f"CASE WHEN spend.status = 'cacheHit' THEN 0 ELSE {tokens} END"


LLM_USAGE = f"""
CREATE VIEW llm_usage AS SELECT
    spend.id,
    nullif(spend.case_id, '') AS case_id,
    nullif(spend.user_id, '') AS patient_id,
    tenant.slug AS tenant_id,
    CASE WHEN spend.source = 'langfuse' THEN spend.metadata ->> 'langfuseGenerationId' END AS langfuse_generation_id,
    CASE WHEN spend.source = 'langfuse' THEN spend.metadata ->> 'langfuseTraceId' END AS langfuse_trace_id,
    coalesce(nullif(spend.step_name, ''), nullif(spend.skill_id, '')) AS agent_name,
    nullif(spend.model, '') AS model,
    nullif(known.tier, '') AS tier,
    nullif(spend.provider, '') AS provider,
    {billed("spend.input_tokens")} AS input_tokens,
    {billed("spend.output_tokens")} AS output_tokens,
    {billed("spend.input_tokens + spend.output_tokens")} AS total_tokens,
    {billed("spend.cache_write_tokens")} AS cache_creation_tokens,
    {billed("spend.cache_read_tokens")} AS cache_read_tokens,
    spend.cost_input_usd,
    spend.cost_output_usd,
    spend.cost_usd AS cost_total_usd,
    spend.latency_ms,
    spend.called_at,
    spend.stored_at AS synced_at
FROM usage_call spend JOIN usage_tenant tenant ON tenant.id = spend.tenant_id {TIER}
"""

TOKEN_USAGE = f"""
CREATE VIEW token_usage AS SELECT
    spend.id,
    tenant.slug AS workspace_id,
    nullif(spend.skill_id, '') AS skill_id,
    spend.run_id AS skill_run_id,
    nullif(spend.phase, '') AS phase,
    nullif(spend.step_name, '') AS step_name,
    nullif(spend.provider, '') AS provider,
    nullif(spend.model, '') AS model,
    {billed("spend.input_tokens")} AS input_tokens,
    {billed("spend.output_tokens")} AS output_tokens,
    {billed("spend.input_tokens + spend.output_tokens")} AS total_tokens,
    spend.cost_usd AS estimated_cost_usd,
    spend.prompt_chars,
    spend.response_chars,
    spend.truncated,
    spend.payload_summary,
    spend.latency_ms,
    spend.called_at AS created_at
FROM usage_call spend JOIN usage_tenant tenant ON tenant.id = spend.tenant_id
"""

DAILY_SPEND = f"""
CREATE VIEW daily_spend AS SELECT
    spend.day,
    tenant.slug AS tenant,
    nullif(spend.skill_id, '') AS skill_id,
    nullif(spend.phase, '') AS phase,
    nullif(spend.provider, '') AS provider,
    nullif(spend.model, '') AS model,
    nullif(known.tier, '') AS tier,
    spend.superseded,
    nullif(spend.unpriced_reason, '') AS unpriced_reason,
    spend.calls,
    spend.unpriced_calls,
    spend.approximate_calls,
    spend.input_tokens,
    spend.output_tokens,
    spend.input_tokens + spend.output_tokens AS total_tokens,
    spend.cache_read_tokens,
    spend.cache_write_tokens,
    spend.uncached_input_tokens,
    spend.cost_input_usd,
    spend.cost_output_usd,
    spend.cost_usd,
    spend.cache_savings_usd,
    spend.cache_hits,
    spend.cache_hit_savings_usd
FROM usage_dailyspend spend JOIN usage_tenant tenant ON tenant.id = spend.tenant_id {TIER}
"""


class Migration(migrations.Migration):
    dependencies = [("usage", "0003_default_thresholds")]

    operations = [
        migrations.RunSQL([LLM_USAGE], "DROP VIEW llm_usage"),
        migrations.RunSQL([TOKEN_USAGE], "DROP VIEW token_usage"),
        migrations.RunSQL([DAILY_SPEND], "DROP VIEW daily_spend"),
    ]
