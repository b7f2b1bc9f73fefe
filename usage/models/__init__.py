from usage.models import billing, budgets, langfuse, thresholds  # noqa: F401
from usage.models.alerts import Alert, Channel, Delivery
from usage.models.calls import Call, RateCard
from usage.models.jobs import Job
from usage.models.keys import ApiKey
from usage.models.prices import LLMModel, Price, PriceBookState, Provider, UsedModel
from usage.models.rollups import Case, DailyRuns, DailySpend, Run
from usage.models.tenants import Tenant

__all__ = [
    "Alert",
    "ApiKey",
    "Call",
    "Case",
    "Channel",
    "DailyRuns",
    "DailySpend",
    "Delivery",
    "Job",
    "LLMModel",
    "Price",
    "PriceBookState",
    "Provider",
    "RateCard",
    "Run",
    "Tenant",
    "UsedModel",
]
