from django.db import migrations

# The built-in values, so that the admin shows them from the start.
EVERYONE = """
INSERT INTO usage_thresholdset (
    call_tokens_warning, call_tokens_critical, run_tokens_warning, run_tokens_critical, run_cost_warning,
    run_calls, section_chars, case_spike_usd, tenant_spike_usd
) VALUES (50000, 100000, 80000, 150000, 0.50, 25, 50000, 1, 5) ON CONFLICT DO NOTHING
"""


class Migration(migrations.Migration):
    dependencies = [("usage", "0002_triggers")]

    operations = [migrations.RunSQL([EVERYONE], migrations.RunSQL.noop)]
