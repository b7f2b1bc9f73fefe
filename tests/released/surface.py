"""What a program can be written against: routes, commands, and public functions and classes.

Run as a script, with a checkout as its argument, it prints that checkout's as JSON.
"""

import inspect
import json
import os
import sys
from functools import cached_property
from importlib import import_module
from pathlib import Path

PACKAGES = ("costtracker", "usage", "backfill", "client/costtracker_client")
# Importing these would start the program, or tells nothing.
NOT_A_LIBRARY = {"__main__", "migrations", "wsgi"}


def routes():
    """The API's operations with their parameters and body fields, and every other address that is served."""
    from django.urls import get_resolver
    from drf_spectacular.generators import SchemaGenerator

    schema = SchemaGenerator().get_schema(public=True)
    found = {address: [] for address in _addresses(get_resolver().url_patterns, "/")}
    for path, operations in schema["paths"].items():
        for method, operation in operations.items():
            names = {parameter["name"] for parameter in operation.get("parameters", ())}
            for body in operation.get("requestBody", {}).get("content", {}).values():
                names |= _fields(body.get("schema", {}), schema["components"]["schemas"])
            found[f"{method.upper()} {path}"] = sorted(names)
    return found


def _addresses(patterns, prefix):
    for pattern in patterns:
        address = prefix + str(pattern.pattern)
        if hasattr(pattern, "url_patterns"):
            yield from _addresses(pattern.url_patterns, address)
        # The pattern of the admin's index pages lists the installed apps. The schema has the API's routes.
        elif "app_label" not in address and not address.startswith("/api/"):
            yield address


def _fields(shape, components):
    if "$ref" in shape:
        return _fields(components[shape["$ref"].rpartition("/")[2]], components)
    names = set(shape.get("properties", ()))
    for alternative in shape.get("oneOf", []) + shape.get("anyOf", []):
        names |= _fields(alternative, components)
    if "items" in shape:
        names |= _fields(shape["items"], components)
    return names


def commands():
    from django.core.management import get_commands, load_command_class

    found = {}
    for name, app in get_commands().items():
        if app in PACKAGES or name == "qcluster":
            parser = load_command_class(app, name).create_parser("costtracker", name)
            flags = [flag for action in parser._actions for flag in action.option_strings]
            found[name] = {"flags": sorted(flags), "arguments": len(parser._get_positional_actions())}
    return found


def code(checkout):
    """By "module:name", the parameters of each public function, class and method. None for a property."""
    found = {}
    for module in _modules(checkout):
        for name, value in vars(module).items():
            if not name.startswith("_") and callable(value) and _belongs_to(module, value):
                found[f"{module.__name__}:{name}"] = parameters(value)
                for member in _members(value):
                    found[f"{module.__name__}:{name}.{member}"] = parameters(getattr(value, member))
    return found


def _modules(checkout):
    for package in PACKAGES:
        folder = checkout / package
        for path in sorted(folder.rglob("*.py")):
            parts = path.relative_to(folder.parent).with_suffix("").parts
            if NOT_A_LIBRARY.isdisjoint(parts):
                yield import_module(".".join(parts).removesuffix(".__init__"))


def _belongs_to(module, value):
    """Defined in the module, or offered by a package on behalf of one of its modules."""
    if not (inspect.isclass(value) or inspect.isfunction(inspect.unwrap(value))):
        return False
    return f"{value.__module__}.".startswith(f"{module.__name__}.")


def _members(value):
    if not inspect.isclass(value):
        return
    for name, member in vars(value).items():
        is_code = inspect.isfunction(member) or isinstance(
            member, classmethod | staticmethod | property | cached_property
        )
        if is_code and not name.startswith("_"):
            yield name


def parameters(value):
    """As in a signature: `name`, `name=` with a default, `*` before the keyword-only ones, `*args` and `**kwargs`."""
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):
        return None
    found = []
    for parameter in signature.parameters.values():
        if parameter.kind == parameter.VAR_POSITIONAL:
            found.append("*args")
        elif parameter.kind == parameter.VAR_KEYWORD:
            found.append("**kwargs")
        else:
            if parameter.kind == parameter.KEYWORD_ONLY and not {"*", "*args"}.intersection(found):
                found.append("*")
            found.append(parameter.name if parameter.default is parameter.empty else f"{parameter.name}=")
    return " ".join(found)


if __name__ == "__main__":
    import django

    root = Path(sys.argv[1]).resolve()
    sys.path[:1] = [str(root), str(root / "client")]
    os.environ["DJANGO_SETTINGS_MODULE"] = "tests.settings"
    django.setup()
    print(json.dumps({"routes": routes(), "commands": commands(), "code": code(root)}, indent=1, sort_keys=True))
