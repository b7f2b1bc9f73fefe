"""The OpenAPI description. Replies are described by the same types that produce them."""

from typing import Any

import msgspec
from drf_spectacular.extensions import OpenApiAuthenticationExtension
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import OpenApiParameter
from rest_framework.negotiation import DefaultContentNegotiation
from rest_framework.settings import APISettings

from usage.api.errors import ErrorReply
from usage.api.named_types import named
from usage.api.paging import MAX_LIMIT
from usage.ledger import dimensions
from usage.period import CHOICES
from usage.reports.filters import DimensionFilters

PERIOD = [
    OpenApiParameter(
        "period",
        description=f"In days of the installation's time zone: {CHOICES}. The default is 30d, which ends today.",
    ),
    OpenApiParameter("from", OpenApiTypes.DATE, description="The first day, instead of a period."),
    OpenApiParameter("to", OpenApiTypes.DATE, description="The last day."),
]
PAGING = [
    OpenApiParameter("limit", int, description=f"Rows a page, up to {MAX_LIMIT}."),
    OpenApiParameter("cursor", description="Follow `next` and it is filled in."),
]
TENANT = OpenApiParameter("tenant", description="One tenant's slug. The default is all that the key may see.")
FILTERS = [
    *(OpenApiParameter(name, description="Another name for tenant.") for name in dimensions.TENANT.other_names),
    *(
        OpenApiParameter(name, enum=list(each.dimension.choices) or None, description=each.about(name))
        for name, each in DimensionFilters.base_filters.items()
    ),
    OpenApiParameter("tag:KEY", description="A tag's value, as in tag:environment=prod."),
    OpenApiParameter(
        "tag",
        {"type": "object", "additionalProperties": {"type": "string"}},
        style="deepObject",
        explode=True,
        description="The same for a generated client, as in tag[environment]=prod.",
    ),
]

_WARNINGS = {
    "type": "array",
    "items": {"type": "string"},
    "readOnly": True,
    "description": "What was taken but may not be what you meant, such as a parameter that was ignored.",
}
_ERRORS = {
    "400": "Bad input",
    "401": "No valid key",
    "403": "The key lacks the scope",
    "404": "Not found, or another tenant's",
    "413": "Beyond a limit",
    "503": "The database is unavailable; see Retry-After",
}


def schema_of(kind: Any) -> dict[str, Any]:
    schema = msgspec.json.schema(kind)
    return dict(_inlined(schema, schema.pop("$defs", {})))


def _inlined(node: Any, definitions: dict[str, Any]) -> Any:
    if isinstance(node, list):
        return [_inlined(item, definitions) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        return _inlined(definitions[node["$ref"].rpartition("/")[2]], definitions)
    if node.get("format") == "decimal":
        return {"type": "number", **({"default": float(node["default"])} if "default" in node else {})}
    return {key: _inlined(value, definitions) for key, value in node.items()}


def add_error_replies(result: dict[str, Any], **generator: Any) -> dict[str, Any]:
    components = result.setdefault("components", {}).setdefault("schemas", {})
    components["Error"] = schema_of(ErrorReply)
    content = {"application/json": {"schema": {"$ref": "#/components/schemas/Error"}}}
    for path in result["paths"].values():
        for operation in path.values():
            if "requestBody" in operation:
                operation["requestBody"] = named(operation["requestBody"], components, is_reply=False)
            operation["responses"] = named(operation["responses"], components, is_reply=True)
            for status, description in _ERRORS.items():
                operation["responses"].setdefault(status, {"description": description, "content": content})
    for path in result["paths"].values():
        for operation in path.values():
            _add_warnings(operation["responses"], components)
    return result


def _add_warnings(responses: dict[str, Any], components: dict[str, Any]) -> None:
    for status, response in responses.items():
        shape = response.get("content", {}).get("application/json", {}).get("schema", {})
        if "$ref" in shape:
            shape = components[shape["$ref"].rpartition("/")[2]]
        if status.startswith("2") and "properties" in shape:
            shape["properties"].setdefault("warnings", _WARNINGS)


class SchemaNegotiation(DefaultContentNegotiation):
    """The description takes `?format=json`. Elsewhere `format` is a parameter of the routes' own."""

    settings = APISettings({"URL_FORMAT_OVERRIDE": "format"})  # type: ignore[assignment]


class KeyScheme(OpenApiAuthenticationExtension):
    target_class = "usage.api.access.KeyAuthentication"
    name = "apiKey"

    def get_security_definition(self, auto_schema: Any) -> dict[str, str]:
        return {"type": "http", "scheme": "bearer"}
