"""Built-in tools are billed by the use, but a response lists them outside its usage."""

from usage.metering.usage_objects import Fragment, field, objects

_OPENAI_TOOLS = {
    "web_search_call": "web_searches",
    "file_search_call": "storage_searches",
    "image_generation_call": "image_generation_calls",
    "code_interpreter_call": "code_interpreter_calls",
}
# In the AI SDK the caller names each tool, so only OpenAI's id for a use of it says which it is.
_BY_ID_PREFIX = {
    "ws_": "web_searches",
    "fs_": "storage_searches",
    "ig_": "image_generation_calls",
    "ci_": "code_interpreter_calls",
}
_NOT_SEARCHES = ("open_page", "find", "find_in_page", "openPage", "findInPage")
_GEMINI_QUERIES = {"web_searches": "web_search_queries", "image_searches": "image_search_queries"}

TOOL_COUNTS = (*_OPENAI_TOOLS.values(), "image_searches", "maps_groundings")
"""The keys that this module adds to a fragment."""


def count_openai_tools(fragment: Fragment, output: object) -> None:
    for item in objects(output):
        tool = _OPENAI_TOOLS.get(str(item.get("type")))
        if tool and field(item.get("action"), "type") not in _NOT_SEARCHES:
            fragment[tool] = fragment.get(tool, 0) + 1


def count_ai_sdk_tools(fragment: Fragment, content: object) -> None:
    for part in objects(content):
        if part.get("type") != "tool-result" or not part.get("providerExecuted"):
            continue
        tool = _BY_ID_PREFIX.get(str(part.get("toolCallId"))[:3])
        if tool and field(field(part.get("output"), "action"), "type") not in _NOT_SEARCHES:
            fragment[tool] = fragment.get(tool, 0) + 1


def count_grounding(fragment: Fragment, answer: object) -> None:
    """`answer` is one of Gemini's candidates, a Live message's content, or the AI SDK's metadata for Google."""
    grounding = field(answer, "grounding_metadata")
    if not grounding:
        return
    for name, listed in _GEMINI_QUERIES.items():
        queries = field(grounding, listed)
        if queries and isinstance(queries, list):
            fragment[name] = fragment.get(name, 0) + len(queries)
    if any(chunk.get("maps") for chunk in objects(field(grounding, "grounding_chunks"))):
        fragment["maps_groundings"] = 1
