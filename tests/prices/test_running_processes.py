import requests

from tests.helpers import call, exact


def test_a_running_server_uses_another_process_edit_from_its_next_batch(live):
    headers, names = {"Authorization": f"Bearer {live.key}"}, {"tenant": "next-batch", "model": "next-batch"}

    def costs(label):
        # Each on a connection of its own, so that they reach more than one web worker.
        for index in range(8):
            record = call(f"{label}-{index}", 1_000_000, 0, runId=label, **names)
            requests.post(f"{live.url}/api/calls", json=record, headers=headers, timeout=90).raise_for_status()
        found = requests.get(f"{live.url}/api/calls", {"runId": label, **names}, headers=headers, timeout=90)
        return {stored["costUsd"] for stored in exact(found.text)["results"]}

    assert costs("unpriced") == {None}
    live.installation.run("import_prices", "-", input="provider,model,input\nacme-ai,next-batch,3\n")
    assert costs("first") == {3}
    price = {"provider": "acme-ai", "model": "next-batch", "input": 5}
    requests.post(f"{live.url}/api/prices", json=price, headers=headers, timeout=90).raise_for_status()
    assert costs("second") == {5}
