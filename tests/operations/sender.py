"""A client that sends a file of batches and retries as a real one would. Prints what it met, as JSON."""

import json
import sys
import time
from collections import Counter
from pathlib import Path

import requests

url, key, file = sys.argv[1:]
met = Counter()
for batch in Path(file).read_bytes().splitlines():
    while True:
        try:
            reply = requests.post(f"{url}/api/calls", batch, headers={"Authorization": f"Bearer {key}"}, timeout=60)
        except requests.RequestException:
            met["no answer"] += 1
            time.sleep(0.2)
        else:
            met["rejected" if reply.ok and reply.json()["rejected"] else reply.status_code] += 1
            break
print(json.dumps(met))
