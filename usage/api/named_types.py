"""Giving each object in the OpenAPI description a name, so that a generated client has a type for it."""

import re
from itertools import count
from typing import Any

from usage import exactjson

_GENERIC = re.compile(r"(\w+)\[(\w+)\]")
_ANY_TAG = {"SpendRow": {"patternProperties": {"^tag:": {"type": ["string", "null"]}}, "additionalProperties": True}}


def named(node: Any, components: dict[str, Any], *, is_reply: bool) -> Any:
    """A copy of the node that refers to its objects, which are added to `components`."""
    if isinstance(node, list):
        return [named(item, components, is_reply=is_reply) for item in node]
    if not isinstance(node, dict):
        return node
    shape = {key: named(value, components, is_reply=is_reply) for key, value in node.items()}
    if not (isinstance(shape.get("title"), str) and "properties" in shape):
        return shape
    _settle_defaults(shape, is_reply)
    return {"$ref": f"#/components/schemas/{_add(shape | _ANY_TAG.get(shape['title'], {}), components)}"}


def _settle_defaults(shape: dict[str, Any], is_reply: bool) -> None:
    """A reply always has a field that has a default. Generators would take a request's for required too."""
    for name, field in shape["properties"].items():
        if "default" in field and is_reply:
            shape["required"] = [*shape.get("required", ()), name]
        if (default := field.pop("default", None)) is not None and not is_reply:
            field["description"] = f"The default is {exactjson.dumps(default)}."


def _add(shape: dict[str, Any], components: dict[str, Any]) -> str:
    """Two types of one name are told apart by a number."""
    title = _GENERIC.sub(r"\2\1", shape["title"])
    names = (f"{title}{number if number > 1 else ''}" for number in count(1))
    return next(name for name in names if components.setdefault(name, shape) == shape)
