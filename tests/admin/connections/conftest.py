from tests.langfuse.conftest import project, server, short_backoff  # noqa: F401
