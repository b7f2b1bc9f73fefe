from usage.api import (
    agent_logs,
    alerts,
    analysis,
    bills,
    budgets,
    calls,
    diagnostics,
    discounts,
    exchange_rates,
    fixed_charges,
    jobs,
    langfuse,
    litellm,
    prices,
    reconciliation,
    reports,
    reservations,
    statements,
    tenants,
)

urlpatterns = [
    pattern
    for module in (
        calls,
        litellm,
        agent_logs,
        prices,
        discounts,
        reports,
        diagnostics,
        analysis,
        bills,
        reconciliation,
        statements,
        fixed_charges,
        exchange_rates,
        tenants,
        budgets,
        reservations,
        alerts,
        langfuse,
        jobs,
    )
    for pattern in module.urlpatterns
]
