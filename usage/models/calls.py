from decimal import Decimal

from django.db import models
from django.db.models import F, Func, Q
from django.db.models.functions import Now

from usage.days import day_sql, days_are_utc
from usage.metering.cost import Rates
from usage.metering.counts import Counts
from usage.metering.tiers import STANDARD
from usage.models.fields import label, money, unchecked_tenant

CALL_DAY = Func("called_at", template=day_sql("%(expressions)s"), output_field=models.DateField())
UTC_DAY = Func("called_at", template="(%(expressions)s AT TIME ZONE 'UTC')::date", output_field=models.DateField())
"""Providers bill by this day. An index has it too, since an index cannot follow a setting."""


def call_day() -> Func:
    """For a query over many calls: with no time zone, the plainer expression is the same day, and quicker."""
    return UTC_DAY if days_are_utc() else CALL_DAY


class Source(models.TextChoices):
    """If two sources report one call, it is listed under the one that comes first here, whose labels win."""

    API = "api", "API"
    LANGFUSE = "langfuse", "Langfuse"
    EXECUTIONS = "executions", "Executions"
    LITELLM = "litellm", "LiteLLM"
    CLAUDE_CODE = "claude-code", "Claude Code"
    CODEX = "codex", "Codex"
    OPENCODE = "opencode", "opencode"
    CLINE = "cline", "Cline"
    GEMINI_CLI = "gemini-cli", "Gemini CLI"
    CURSOR = "cursor", "Cursor"
    OTLP = "otlp", "OpenTelemetry"
    OPENROUTER = "openrouter", "OpenRouter"
    BEDROCK = "bedrock", "Bedrock logs"
    BATCH = "batch", "Batch results"


WITH_CALLERS_IDS = Source.API.value
"""The source whose ids are chosen by callers, who often use the response's id."""


class Status(models.TextChoices):
    OK = "ok", "OK"
    ERROR = "error", "Error"
    ABORTED = "aborted", "Aborted"
    CACHE_HIT = "cacheHit", "App cache hit"


class CostBasis(models.TextChoices):
    PROVIDER = "provider", "The provider's own charge"
    PRICE_BOOK = "priceBook", "Our price book"
    REPORTED = "reported", "The source's estimate"


class UnpricedReason(models.TextChoices):
    NO_USAGE = "usageUnknown", "Usage unknown"
    NO_MODEL = "noModel", "No model named"
    NO_PRICE = "noPrice", "No price in force"
    NOT_RECORDED = "notRecorded", "No cost recorded by the source"


OWN_RUN = "call:"


def own_run_id(source: str, external_id: str) -> str:
    """The run of a call that names none."""
    return f"{OWN_RUN}{source}:{external_id}"


class RateCard(models.Model):
    """Rates exactly as some calls paid them. Prices can be edited; a card never changes."""

    id = models.BigIntegerField(primary_key=True, help_text="A hash of the other fields.")
    rates = models.JSONField()
    origin = models.TextField()
    caveat = models.TextField(blank=True)

    def __str__(self) -> str:
        return self.origin

    def as_rates(self) -> Rates:
        return Rates({unit: Decimal(rate) for unit, rate in self.rates.items()}, self.origin, self.caveat)


class Call(models.Model):
    """One attempt at a provider. Only `usage.ledger` writes these, through its `Entry`."""

    tenant = unchecked_tenant()
    source = label(choices=Source)
    external_id = label("call id")
    content_hash = models.BigIntegerField(help_text="Of all that the source said.")
    usage_hash = models.BigIntegerField(help_text="Of the counts and model that the source gave.")
    called_at = models.DateTimeField()
    stored_at = models.DateTimeField()
    source_updated_at = models.DateTimeField(null=True)

    provider = label()
    model = label()
    requested_model = label(help_text="Empty where it is the model that answered.")
    service_tier = label(default=STANDARD)
    status = label(choices=Status, default=Status.OK)
    skill_id = label("skill")
    run_id = label("run")
    phase = label()
    step_name = label("step")
    case_id = label("case")
    user_id = label("user")
    request_id = label("request")
    reservation_id = label("reservation")

    input_tokens = models.BigIntegerField(null=True)
    output_tokens = models.BigIntegerField(null=True)
    cache_read_tokens = models.BigIntegerField(default=0)
    cache_write_tokens = models.BigIntegerField(default=0)
    cache_write_1h_tokens = models.BigIntegerField(default=0)
    reasoning_tokens = models.BigIntegerField(default=0)
    web_searches = models.BigIntegerField(default=0)
    other_units = models.JSONField(null=True)

    cost_usd = money("cost", null=True)
    cost_input_usd = money(null=True)
    cost_output_usd = money(null=True)
    cache_savings_usd = money(null=True, help_text="For an app cache hit, the whole cost that it avoided.")
    reported_cost_usd = money(null=True)
    cost_basis = label(choices=CostBasis)
    unpriced_reason = label(choices=UnpricedReason)
    rate_card = models.ForeignKey(
        RateCard, models.DO_NOTHING, related_name="+", null=True, db_constraint=False, db_index=False
    )

    approximate = models.BooleanField(default=False, help_text="The cost lacks a rate.")
    impossible_counts = models.BooleanField(default=False)
    incomplete = models.BooleanField(default=False, help_text="The stream ended before its final counts.")
    model_assumed = models.BooleanField(default=False)
    superseded = models.BooleanField(default=False, help_text="A later attempt at the same request replaced it.")
    truncated = models.BooleanField(null=True)

    latency_ms = models.BigIntegerField(null=True)
    prompt_chars = models.BigIntegerField(null=True)
    response_chars = models.BigIntegerField(null=True)
    payload_summary = models.JSONField(null=True)
    metadata = models.JSONField(null=True)
    recommendations = models.JSONField(null=True)
    fragment = models.TextField(blank=True, help_text="The usage-bearing part of the response, as JSON.")

    response_id = label("response", default="", db_default="", help_text="The provider's id for the response.")
    alternate_id = label(default="", db_default="", help_text="A second id that another source may know the call by.")
    tags = models.JSONField(null=True)
    unread_fields = models.JSONField(null=True, help_text="The names of the counts that no parser placed.")
    list_cost_usd = money("list cost", null=True, help_text="The cost before a discount. Null if none applied.")
    job_id = models.BigIntegerField(null=True, help_text="The import that added the call.")
    estimated_cost_usd = money(null=True, help_text="Its reservation's. Budgets count it while the cost is unknown.")
    estimated_tokens = models.BigIntegerField(null=True, help_text="The same, while the usage is unknown.")
    region = label(default="", db_default="", help_text="Where the call had to run, if that may cost extra.")
    requests = models.BigIntegerField(null=True, help_text="How many requests its counts add up, if more than one.")
    provider_assumed = models.BooleanField(null=True, help_text="The source named none. Null if release 0.1 stored it.")
    source_id_hash = models.BigIntegerField(null=True, help_text="Of the source's own id, where ours is a response's.")
    doubt = label(default="", db_default="", help_text="The guess that its counts rest on, if any.")
    disputed = models.BooleanField(default=False, db_default=False, help_text="Its source stated another cost.")
    other_sources = label(default="", db_default="", help_text="Those that also reported it, with spaces between.")
    updated_at = models.DateTimeField(db_default=Now(), help_text="By the database's clock: see `ledger.changes`.")

    class Meta:
        indexes = [
            models.Index(fields=["called_at"], name="call_unread", condition=Q(unread_fields__isnull=False)),
            models.Index(fields=["called_at", "id"], name="call_disputed", condition=Q(disputed=True)),
            models.Index(fields=["tenant", "called_at", "id"], name="call_tenant_time"),
            models.Index(fields=["called_at", "id"], name="call_time"),
            models.Index(fields=["updated_at", "id"], name="call_updated"),
            models.Index(fields=["source", "called_at"], name="call_source_time"),
            models.Index(F("tenant"), UTC_DAY, name="call_tenant_day"),
            models.Index(fields=["tenant", "run_id"], name="call_run"),
            models.Index(fields=["tenant", "case_id"], name="call_case", condition=~Q(case_id="")),
            models.Index(fields=["tenant", "user_id"], name="call_user", condition=~Q(user_id="")),
            models.Index(fields=["tenant", "request_id"], name="call_request", condition=~Q(request_id="")),
            models.Index(fields=["tenant", "response_id"], name="call_response", condition=~Q(response_id="")),
            models.Index(fields=["tenant", "alternate_id"], name="call_alternate", condition=~Q(alternate_id="")),
            models.Index(
                fields=["called_at", "id"], name="call_doubtful", condition=Q(cost_usd=None) | Q(approximate=True)
            ),
        ]
        constraints = [
            models.UniqueConstraint(fields=["tenant", "source", "external_id"], name="call_once"),
            models.UniqueConstraint(fields=["external_id"], condition=Q(source="langfuse"), name="generation_once"),
            models.CheckConstraint(
                name="call_cost_or_reason",
                condition=Q(cost_usd__isnull=False, cost_usd__gte=0, unpriced_reason="") & ~Q(cost_basis="")
                | Q(cost_usd=None, cost_basis="") & ~Q(unpriced_reason=""),
            ),
            models.CheckConstraint(
                name="call_counts_known_together",
                condition=Q(input_tokens=None, output_tokens=None)
                | Q(input_tokens__isnull=False, output_tokens__isnull=False, input_tokens__gte=0, output_tokens__gte=0),
            ),
        ]

    def __str__(self) -> str:
        return self.external_id

    @property
    def counts(self) -> Counts | None:
        if self.input_tokens is None or self.output_tokens is None:
            return None
        cache = (self.cache_read_tokens, self.cache_write_tokens, self.cache_write_1h_tokens)
        return Counts(
            self.input_tokens, self.output_tokens, *cache, self.reasoning_tokens, self.web_searches, self.other_units
        )

    @property
    def discount_usd(self) -> Decimal:
        """What a discount took off the list cost. A surcharge makes it negative."""
        return Decimal(0) if self.list_cost_usd is None else self.list_cost_usd - self.cost_usd

    @property
    def named_run_id(self) -> str:
        """The run as the caller named it, or "" for a call that is a run of its own."""
        return "" if self.run_id.startswith(own_run_id(self.source, "")) else self.run_id

    @property
    def flags(self) -> list[str]:
        raised = {
            "approximate": self.approximate,
            "disputed": self.disputed,
            "impossibleCounts": self.impossible_counts,
            "incompleteStream": self.incomplete,
            "superseded": self.superseded,
            "unreadUsage": self.approximate and bool(self.unread_fields),
        }
        return [flag for flag, is_raised in raised.items() if is_raised]


class Sighting(models.Model):
    """What one source said of a call that several reported. A call with one source has none: its row says it all."""

    tenant = unchecked_tenant()
    call = models.ForeignKey(Call, models.DO_NOTHING, related_name="sightings", db_constraint=False)
    source = label(choices=Source)
    external_id = label("call id")
    response_id = label("response", default="")
    alternate_id = label(default="")
    job_id = models.BigIntegerField(null=True, help_text="The import that added it.")
    entry = models.TextField(help_text="The source's entry, as JSON.")

    class Meta:
        constraints = [models.UniqueConstraint(fields=["tenant", "source", "external_id"], name="sighting_once")]
        indexes = [
            models.Index(fields=["external_id"], name="sighting_id"),
            models.Index(fields=["source", "call"], name="sighting_source"),
            models.Index(fields=["tenant", "response_id"], name="sighting_response", condition=~Q(response_id="")),
            models.Index(fields=["tenant", "alternate_id"], name="sighting_alternate", condition=~Q(alternate_id="")),
        ]

    def __str__(self) -> str:
        return f"{self.source} {self.external_id}"
