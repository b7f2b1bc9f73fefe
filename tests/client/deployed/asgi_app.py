import os

from fastapi import Depends, FastAPI, Request
from metered import tracker

api = FastAPI()


def labels(request: Request):
    with tracker.context(tenant=os.environ["TENANT"], case_id=request.url.query):
        yield


@api.get("/", dependencies=[Depends(labels)])
def ask():
    tracker.record(model="gpt-4o-mini", usage={"input_tokens": 1000})
