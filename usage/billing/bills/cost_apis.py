"""What to ask OpenAI's and Anthropic's cost APIs, and how to read their daily buckets."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

from usage import values
from usage.billing.bills.exports import ANTHROPIC, OPENAI
from usage.billing.bills.model_names import is_openai_capacity, is_web_search
from usage.days import utc_midnight
from usage.errors import BadInput, shown
from usage.values import signed_money

Json = dict[str, Any]


class NoAmount(BadInput):
    """A result that the API allows, and that says nothing of its cost."""


@dataclass(frozen=True)
class CostApi:
    base_url: str
    route: str
    headers: Callable[[str], dict[str, str]]
    """Builds the request's headers from the admin key."""
    query: Callable[[date], Json]
    """Builds the query for every day from the given one on."""
    day: Callable[[Json], date]
    """Reads a bucket's day."""
    charge: Callable[[Json], tuple[str, Decimal]]
    """Reads the item and the dollars of one result in a bucket."""
    where_keys_are: str
    is_fixed: Callable[[Json], bool] = lambda result: False
    refuses_today: bool = False
    """Whether it answers 400 for a report that begins on a day which is not over."""

    def url(self, base_url: str) -> str:
        """OpenAI's SDK has /v1 in its base URL and Anthropic's has not, so people give either."""
        return f"{(base_url or self.base_url).rstrip('/').removesuffix('/v1')}/v1/{self.route}"


def _openai_query(since: date) -> Json:
    return {
        "start_time": int(utc_midnight(since).timestamp()),
        "bucket_width": "1d",
        "group_by": "line_item",
        "limit": 180,
    }


def _openai_day(bucket: Json) -> date:
    seconds = values.required("start_time", values.count, bucket.get("start_time"))
    return values.moment(datetime.fromtimestamp(seconds, UTC)).date()


def _openai_charge(result: Json) -> tuple[str, Decimal]:
    amount, item = result.get("amount"), _text(result, "line_item")
    if amount is None or (isinstance(amount, dict) and amount.get("value", 0) is None):
        raise NoAmount(item or _text(result, "model"))
    if not isinstance(amount, dict):
        raise BadInput(f"must be an object, not {shown(amount)}", "amount")
    _check_currency(amount)
    # A search fee names the model that searched, but is compared apart from its tokens.
    if not (is_web_search(item) or _is_openai_purchase(result)):
        item = _text(result, "model") or item
    return item, values.required("amount.value", signed_money, amount.get("value"))


def _is_openai_purchase(result: Json) -> bool:
    """Capacity has a model and a kind of token, as use has, but it is bought by time."""
    by_time = _text(result, "token_type") and _text(result, "quantity_unit").startswith("duration")
    return bool(by_time) or is_openai_capacity(_text(result, "line_item"))


def _anthropic_query(since: date) -> Json:
    return {"starting_at": f"{since}T00:00:00Z", "bucket_width": "1d", "group_by[]": "description", "limit": 31}


def _anthropic_day(bucket: Json) -> date:
    return values.required("starting_at", values.moment, bucket.get("starting_at")).date()


def _anthropic_charge(result: Json) -> tuple[str, Decimal]:
    _check_currency(result)
    item = _text(result, "cost_type")
    if item in ("", "tokens"):
        item = _text(result, "model") or _text(result, "description")
    cents = values.required("amount", signed_money, result.get("amount"))
    return item, cents / 100


def _check_currency(amount: Json) -> None:
    currency = _text(amount, "currency")
    if currency.lower() not in ("", "usd"):
        raise BadInput(f"must be USD, not {shown(currency)}", "currency")


def _text(result: Json, field: str) -> str:
    return values.optional(field, values.name, result.get(field)) or ""


COST_APIS = {
    OPENAI: CostApi(
        base_url="https://api.openai.com",
        route="organization/costs",
        headers=lambda key: {"Authorization": f"Bearer {key}"},
        query=_openai_query,
        day=_openai_day,
        charge=_openai_charge,
        where_keys_are="An owner makes one under Admin keys in the organization's settings.",
        is_fixed=_is_openai_purchase,
    ),
    ANTHROPIC: CostApi(
        base_url="https://api.anthropic.com",
        route="organizations/cost_report",
        headers=lambda key: {"x-api-key": key, "anthropic-version": "2023-06-01"},
        query=_anthropic_query,
        day=_anthropic_day,
        charge=_anthropic_charge,
        where_keys_are="An admin makes one under Admin keys in the console; individual accounts have none.",
        refuses_today=True,
    ),
}
