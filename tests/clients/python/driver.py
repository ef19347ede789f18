"""Drives the Python clients; main.rs describes the arguments."""

import contextlib
import sys


def connect(kind, server):
    """Returns the client, and its method for a multi-get."""
    if kind == "pymemcache":
        from pymemcache.client.base import Client

        client = Client(server)
        return client, client.get_many
    if kind.startswith("pylibmc"):
        import pylibmc

        client = pylibmc.Client([server], binary=kind.endswith("binary"))
        return client, client.get_multi
    if kind == "python-memcached":
        import memcache

        client = memcache.Client([server])
        return client, client.get_multi
    from django.conf import settings
    from django.core.cache import cache

    backend = "django.core.cache.backends.memcached." + kind.removeprefix("django-")
    # The keys were chosen for their owners, so they must reach the proxy as they are.
    settings.configure(CACHES={"default": {"BACKEND": backend, "LOCATION": server, "KEY_FUNCTION": lambda key, *_: key}})
    return cache, cache.get_many


def drive(kind, host, port, live, dead):
    client, get_many = connect(kind, f"{host}:{port}")
    live, dead = live.split(","), [key for key in dead.split(",") if key]
    for number in range(10):
        for key in dead:
            assert client.get(key) is None
            for write in (lambda: client.set(key, 1), lambda: client.incr(key, 1), lambda: client.delete(key)):
                with contextlib.suppress(Exception):
                    write()
        for key in live:
            client.delete(key)
            assert client.get(key) is None
            client.set(key, number)
            assert client.incr(key, 1) == number + 1
            assert int(client.get(key)) == number + 1
        assert {key: int(value) for key, value in get_many(dead + live).items()} == dict.fromkeys(live, number + 1)
    print("ok")


def fill_ketama(servers):
    import pylibmc

    client = pylibmc.Client(servers, behaviors={"ketama_weighted": True})
    for index in range(100_000):
        assert client.set(f"key:{index}", "v")


if sys.argv[1] == "fill-ketama":
    fill_ketama(sys.argv[2:])
else:
    drive(*sys.argv[1:])
