"""What a Dask worker checks before it is given any work."""

import httpx

from hdiv.errors import InputError
from hdiv.flows.proxies import bypass_proxy_on_loopback
from hdiv.pipeline.redaction import masked
from hdiv.pipeline.store import PROBE, store_at

_ANSWER_SECONDS = 30


def problem_reaching(cache: str, key: str | None, api: str) -> str:
    """Why this worker cannot use the cache or the Prefect server, or "". The flow has written the probe `key`."""
    try:
        store = store_at(cache, create=False)
        problem = "" if key is None or store.has(PROBE, key) else "what we wrote is not there"
    except (InputError, OSError) as error:
        problem = str(error)
    if problem:
        return f"cannot see the store {masked(cache)!r} ({problem}). Set cache to a shared folder or an s3:// URL"
    bypass_proxy_on_loopback(api)
    try:
        httpx.get(f"{api}/health", timeout=_ANSWER_SECONDS, verify=False)  # any answer will do
    except httpx.TransportError:
        return f"cannot reach Prefect at {masked(api)}. Set PREFECT_API_URL to a server that the cluster can reach"
    return ""
