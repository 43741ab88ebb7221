"""A proxy cannot reach this machine's loopback, so calls to a server there must go round it."""

import os
from urllib.parse import urlsplit
from urllib.request import getproxies

_LOOPBACK = ("127.0.0.1", "localhost", "::1")


def bypass_proxy_on_loopback(url: str) -> None:
    """Prefect's clients take this only from the environment, which child processes then inherit."""
    host = urlsplit(url).hostname
    proxies = getproxies()
    exempt = [name.strip() for name in proxies.pop("no", "").split(",") if name.strip()]
    if host in _LOOPBACK and proxies and not {host, "*"} & set(exempt):
        os.environ["no_proxy"] = os.environ["NO_PROXY"] = ",".join([*exempt, host])
