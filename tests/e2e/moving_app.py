"""An application with pymemcache, which reaches the cache directly, through its sidecar, or both; moving.rs runs it."""

import json
import random
import select
import sys
import time

from pymemcache.client.base import Client
from pymemcache.client.hash import HashClient

KEYS = [f"user:{index}" for index in range(5000)]
PACE_SECONDS = 0.002
ROUNDS_AFTER_A_CHANGE = 500

mode, *servers = sys.argv[1:]
clients = {
    "direct": HashClient(servers, default_noreply=False, no_delay=True),
    "sidecar": Client("localhost:11211", default_noreply=False, no_delay=True),
}
versions = dict.fromkeys(KEYS, 0)
counts = {"reads": 0, "hits": 0, "stale": 0}


def read(client, keys):
    found = client.get_many(keys)
    counts["reads"] += len(keys)
    counts["hits"] += len(found)
    counts["stale"] += sum(int(value) != versions[key] for key, value in found.items())


def one_round(paths):
    """A miss is not refilled, so that a loss stays visible. A write that fails ends the program."""
    read(clients[random.choice(paths)], random.sample(KEYS, 20))
    key = random.choice(KEYS)
    versions[key] += 1
    assert clients[random.choice(paths)].set(key, versions[key])
    time.sleep(PACE_SECONDS)


if mode == "fill":
    assert clients["direct"].set_many(versions) == []
    sys.exit()

# Each line of the input names the paths to use from then on, and is answered with the counts so far.
paths = ["direct"]
print("loading", flush=True)
while True:
    one_round(paths)
    if not select.select([sys.stdin], [], [], 0)[0]:
        continue
    line = sys.stdin.readline()
    paths = line.split() or paths
    for _ in range(ROUNDS_AFTER_A_CHANGE):
        one_round(paths)
    for path in paths:
        read(clients[path], KEYS)
    print(json.dumps(counts), flush=True)
    if not line:
        break
