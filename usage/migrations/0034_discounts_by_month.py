from django.db import migrations

DISCOUNTS = """
UPDATE usage_monthlyspend total SET discount_usd = days.discount
FROM (
    SELECT tenant_id, date_trunc('month', day::timestamp)::date, provider, model, sum(discount_usd)
    FROM usage_dailyspend WHERE discount_usd <> 0 GROUP BY 1, 2, 3, 4
) days (tenant_id, month, provider, model, discount)
WHERE (total.tenant_id, total.month, total.provider, total.model)
    = (days.tenant_id, days.month, days.provider, days.model)
"""
# The earlier tables would take these for usage on UTC days, and credit the fixed charges on the next statement.
WHAT_THEY_CANNOT_HOLD = [
    "DELETE FROM usage_charge WHERE name <> ''",
    """
    DELETE FROM usage_billeditem WHERE kind <> 'usage' OR bill_id IN (
        SELECT id FROM usage_bill WHERE provider NOT IN ('openai', 'anthropic') OR account = '(all)'
    )
    """,
    "DELETE FROM usage_bill WHERE provider NOT IN ('openai', 'anthropic') OR account = '(all)'",
    "DELETE FROM usage_billeditem WHERE currency <> 'USD'",
    "SET CONSTRAINTS ALL IMMEDIATE",
]


class Migration(migrations.Migration):
    dependencies = [("usage", "0033_cloud_bills_and_fixed_charges")]

    operations = [migrations.RunSQL(DISCOUNTS, WHAT_THEY_CANNOT_HOLD)]
