import asyncio
from contextvars import copy_context

import pytest

from costtracker_client.langchain import CostCallback, runs


@pytest.fixture(autouse=True)
def no_run_is_left_open():
    yield
    assert runs._open == {}


@pytest.fixture
def config(app):
    return {"callbacks": [CostCallback(app.tracker)]}


@pytest.fixture(scope="session")
def wait():
    """One loop for all tests, since LangChain shares its async HTTP clients. Each test brings its own context."""
    with asyncio.Runner() as runner:
        yield lambda coroutine: runner.run(coroutine, context=copy_context())
