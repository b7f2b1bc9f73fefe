import uuid

from langfuse import Langfuse
from langfuse.langchain import CallbackHandler
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from costtracker_client.langfuse import langfuse_context
from tests.client.app import PROMPT


def test_case_and_user_reach_every_generation_whatever_their_types(app, closed_url):
    exporter, key, case = InMemorySpanExporter(), f"pk-{uuid.uuid4()}", uuid.uuid4()
    langfuse = Langfuse(
        public_key=key, secret_key="none", base_url=closed_url, span_exporter=exporter, tracer_provider=TracerProvider()
    )
    with langfuse_context(case_id=case, user_id=0, tags=["tenant:acme"]):
        chain = app.gpt() | (lambda message: message.content) | app.claude()
        chain.invoke(PROMPT, {"callbacks": [CallbackHandler(public_key=key)]})
    with langfuse_context(case_id="x" * 300):
        langfuse.start_observation(name="own", as_type="generation").end()
    langfuse.start_observation(name="outside", as_type="generation").end()
    langfuse.shutdown()

    spans = [span.attributes for span in exporter.get_finished_spans()]
    generations = [span for span in spans if span.get("langfuse.observation.type") == "generation"]
    first, second, long, outside = [(span.get("session.id"), span.get("user.id")) for span in generations]
    assert first == second == (str(case), "0")
    assert (len(long[0]), long[1], outside) == (200, None, (None, None))
    assert generations[0]["langfuse.trace.tags"] == ("tenant:acme",)
