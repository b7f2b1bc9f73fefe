"""The part that every deployed app shares. None of them flushes, and their calls would otherwise wait ten minutes."""

import os

from costtracker_client import Tracker, sender

# A busy machine may need longer than an app would wait.
sender.EXIT_SECONDS = 60
tracker = Tracker(flush_interval=600).instrument()


def work(case):
    tracker.record(tenant=os.environ["TENANT"], case_id=case, model="gpt-4o-mini", usage={"input_tokens": 1000})
