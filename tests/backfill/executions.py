"""Execution documents, composed in the shape that Linqra stores."""

import json
from datetime import datetime

WHEN = {"$date": "2025-09-01T09:15:03.03Z"}
COHERE_CHAT = {"text": "a secret answer", "meta": {"billed_units": {"input_tokens": 159.0, "output_tokens": 16.0}}}
COHERE_EMBED = {"embeddings": {"float": [[0.25, -1.5e-07]]}, "meta": {"billed_units": {"input_tokens": 50}}}
OPENAI_CACHED = {
    "id": "chatcmpl-1",
    "model": "gpt-4o-mini-2024-07-18",
    "usage": {"prompt_tokens": 1200, "completion_tokens": 80, "prompt_tokens_details": {"cached_tokens": 1024}},
}


def usage(prompt, completion, cost=None):
    counts = {"promptTokens": prompt, "completionTokens": completion, "totalTokens": prompt + completion}
    return counts if cost is None else counts | {"costUsd": cost}


def step(target, result=None, requested=None, **recorded):
    return {"target": target, "result": result, "requested": requested, "recorded": recorded}


def execution(*steps, number=1, team="acme"):
    """The three arrays are in different orders, so that only a join on `step` is right."""
    requests, results, records = [], [], []
    for label, given in enumerate(steps, 1):
        common = {"step": label, "target": given["target"]}
        config = {"llmConfig": {"model": given["requested"]}} if given["requested"] else {}
        requests.append(common | {"action": "generate", "payload": "a secret prompt"} | config)
        results.insert(0, common | {"result": given["result"]})
        records.append(common | {"status": "success", "durationMs": 910, "executedAt": WHEN} | given["recorded"])
    return {
        "_id": {"$oid": f"{number:024x}"},
        "workflowId": "triage",
        "teamId": team,
        "executedAt": {"$date": "2025-09-01T09:15:00Z"},
        "executedBy": "user-1",
        "request": {"query": {"workflow": requests}},
        "response": {"result": {"steps": results}, "metadata": {"workflowMetadata": records[1:] + records[:1]}},
    }


def canonical(value):
    if isinstance(value, dict) and "$date" in value:
        return {"$date": {"$numberLong": str(round(datetime.fromisoformat(value["$date"]).timestamp() * 1000))}}
    if isinstance(value, dict):
        return {key: canonical(item) for key, item in value.items()}
    if isinstance(value, list):
        return [canonical(item) for item in value]
    wrapper = {int: "$numberInt", float: "$numberDouble"}.get(type(value))
    return {wrapper: repr(value).upper()} if wrapper else value


def lines(documents):
    return "".join(json.dumps(document) + "\n" for document in documents)


def records_of(document):
    """The entries of `workflowMetadata`, by step."""
    records = document["response"]["metadata"]["workflowMetadata"]
    return sorted(records, key=lambda record: str(record["step"]))
