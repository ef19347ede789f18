"""Stores the keys on standard input through a client that has several servers; placements.rs runs it."""

import sys

kind, *servers = sys.argv[1:]
keys = sys.stdin.read().split()

if kind.startswith("django-"):
    from django.conf import settings
    from django.core.cache import cache as client

    backend = "django.core.cache.backends.memcached." + kind.removeprefix("django-")
    settings.configure(CACHES={"default": {"BACKEND": backend, "LOCATION": servers}})
elif kind.startswith("pymemcache"):
    from pymemcache.client.hash import HashClient

    prefix = b"shop:" if kind == "pymemcache-prefix" else b""
    client = HashClient(servers, allow_unicode_keys=True, default_noreply=False, key_prefix=prefix)
    if kind == "pymemcache-bytes":
        keys = [key.encode() for key in keys]
elif kind.startswith("python-memcached"):
    import memcache

    client = memcache.Client(list(zip(servers, [2, 1, 3])) if kind.endswith("weights") else servers)
else:
    import pylibmc

    client = pylibmc.Client(servers, behaviors={kind: True} if kind != "pylibmc" else {})

for key in keys:
    client.set(key, "v")
