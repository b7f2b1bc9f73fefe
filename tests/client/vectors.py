"""`vectors.json` holds both clients and the server to the same reading of responses and requests.

A response has what a client may send of it, and its counts. A request has the fields of its call. Every text that must
stay in the app has the word "private" in it.
"""

import json
from pathlib import Path
from urllib.parse import unquote, urlsplit

from costtracker_client import Tracker
from costtracker_client.exchange import Wrapping, start_attempt
from costtracker_client.retries import Request

_VECTORS = json.loads(Path(__file__).with_suffix(".json").read_text())
RESPONSES, REQUESTS = _VECTORS["responses"], _VECTORS["requests"]
CALL_FIELDS = ("provider", "model", "serviceTier", "inferenceRegion", "promptChars")


def python_call_for(vector):
    url, wrapping = urlsplit(vector["url"]), Wrapping(Tracker("http://127.0.0.1:9", "key")._meter, None, True)
    request = Request("id", None)
    return start_attempt(
        wrapping, request, url.hostname, unquote(url.path), vector["body"], None, vector["headers"]
    ).call


def conditions_in(call):
    return {field: call[field] for field in CALL_FIELDS if field in call}
