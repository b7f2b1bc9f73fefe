"""JSON in and out, exactly and within limits."""

import gzip
import io
import zlib
from collections.abc import Iterable, Mapping
from typing import IO, Any

from rest_framework import exceptions, negotiation, parsers, renderers
from rest_framework.request import Request

from usage import exactjson
from usage.errors import BadInput, TooLarge, shown
from usage.replies import to_json
from usage.sources.ingest import MAX_CALLS

MAX_BODY = 10 * 1024 * 1024
_GZIP_MAGIC = b"\x1f\x8b"


class RequestTimeout(exceptions.APIException):
    status_code = 408


def json_body(request: Request) -> Any:
    """The request's JSON, whatever content type it claims: `curl -d` calls it a form."""
    data = raw_body(request, MAX_BODY)
    if not data.strip():
        raise BadInput("The body is empty; send JSON.")
    if exactjson.is_longer_array(data, MAX_CALLS):
        raise TooLarge(f"A request may hold {MAX_CALLS:,} calls or rows. Send smaller batches.")
    return exactjson.loads_sparingly(data)


def raw_body(request: Request, limit: int) -> bytes:
    """The request's body, inflated. The limit holds both before and after that."""
    encoding = request.headers.get("Content-Encoding", "identity").strip().lower()
    if encoding not in ("", "identity", "gzip", "x-gzip"):
        raise BadInput(f"must be gzip or absent, not {shown(encoding)}", "Content-Encoding")
    chunked = "chunked" in request.headers.get("Transfer-Encoding", "").lower()
    # Django takes a body with no Content-Length for an empty one.
    stream = request.META["wsgi.input"] if chunked else request.stream
    try:
        data = _limited(stream, limit) if stream else b""
        if "gzip" in encoding or data.startswith(_GZIP_MAGIC):
            data = _limited(gzip.GzipFile(fileobj=io.BytesIO(data)), limit)
    except (OSError, EOFError, zlib.error) as error:
        raise unreadable(error, as_gzip="gzip" in encoding) from None
    return data


def unreadable(error: Exception, *, as_gzip: bool) -> Exception:
    """What to answer when reading a body has failed. Clients send again after a 408, and give up after a 400."""
    if isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError):
        return RequestTimeout(f"The body stopped half way: {error}. Send the request again.")
    if as_gzip:
        return BadInput(f"The body cannot be read as gzip: {error}")
    return BadInput(f"The body cannot be read: {error}")


def _limited(stream: IO[bytes] | gzip.GzipFile, limit: int) -> bytes:
    data = stream.read(limit + 1)
    if len(data) > limit:
        raise TooLarge(f"A request may hold {limit >> 20} MB after decompression. Send smaller batches.")
    return data


class JSONParser(parsers.BaseParser):
    """Leaves the body for `json_body`, which a CSRF check that asks for `request.POST` would otherwise use up."""

    media_type = "application/json"

    def parse(self, stream: IO[Any], media_type: str | None = None, parser_context: Any = None) -> Any:
        return {}


class JSONRenderer(renderers.BaseRenderer):
    media_type = "application/json"
    format = "json"
    charset = None

    def render(
        self, data: Any, accepted_media_type: str | None = None, renderer_context: Mapping[str, Any] | None = None
    ) -> bytes:
        return b"" if data is None else to_json(data)


class AlwaysJSON(negotiation.BaseContentNegotiation):
    def select_parser(self, request: Request, parsers: Iterable[Any]) -> Any:
        return next(iter(parsers))

    def select_renderer(self, request: Request, renderers: Iterable[Any], format_suffix: str | None = None) -> Any:
        return next(iter(renderers)), JSONRenderer.media_type
