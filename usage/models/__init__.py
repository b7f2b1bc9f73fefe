from usage.models.access import GroupAccess, Identity
from usage.models.alerts import Alert, Channel, Delivery
from usage.models.billing import Bill, BilledItem, BillingAccount, Invoice, ReportedGap
from usage.models.budgets import Budget, TopUp
from usage.models.calendar import Calendar
from usage.models.calls import Call, RateCard, Sighting
from usage.models.discounts import Discount
from usage.models.exchange_rates import ExchangeRate
from usage.models.fixed_charges import FixedCharge
from usage.models.forms import SentForm
from usage.models.history import FormerCallId, Horizon, PrunedReport
from usage.models.intake import IntakeProblem
from usage.models.jobs import Job
from usage.models.keys import ApiKey
from usage.models.langfuse import Generation, LangfuseProject
from usage.models.otlp import RecentSpan
from usage.models.prices import CatalogueLoad, LLMModel, Price, PriceBookState, Provider, UsedModel
from usage.models.reservations import Ask, Deployment, HeldTotal, RefusedRequest, Reservation
from usage.models.rollups import (
    Case,
    DailyEstimate,
    DailyLabelEstimate,
    DailyRuns,
    DailySpend,
    DailyTagSpend,
    DailyTotal,
    DailyUserSpend,
    MonthlySpend,
    Run,
)
from usage.models.statements import Charge, ClosedStatement
from usage.models.tenants import FormerSlug, Tenant
from usage.models.thresholds import ThresholdSet
from usage.models.uploads import Upload, UploadPart

__all__ = [
    "Alert",
    "ApiKey",
    "Ask",
    "Bill",
    "BilledItem",
    "BillingAccount",
    "Budget",
    "Calendar",
    "Call",
    "Case",
    "CatalogueLoad",
    "Channel",
    "Charge",
    "ClosedStatement",
    "DailyEstimate",
    "DailyLabelEstimate",
    "DailyRuns",
    "DailySpend",
    "DailyTagSpend",
    "DailyTotal",
    "DailyUserSpend",
    "Delivery",
    "Deployment",
    "Discount",
    "ExchangeRate",
    "FixedCharge",
    "FormerCallId",
    "FormerSlug",
    "Generation",
    "GroupAccess",
    "HeldTotal",
    "Horizon",
    "Identity",
    "IntakeProblem",
    "Invoice",
    "Job",
    "LLMModel",
    "LangfuseProject",
    "MonthlySpend",
    "Price",
    "PriceBookState",
    "Provider",
    "PrunedReport",
    "RateCard",
    "RecentSpan",
    "RefusedRequest",
    "ReportedGap",
    "Reservation",
    "Run",
    "SentForm",
    "Sighting",
    "Tenant",
    "ThresholdSet",
    "TopUp",
    "Upload",
    "UploadPart",
    "UsedModel",
]
