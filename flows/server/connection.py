"""Reaching the Prefect server, and saying in plain words what is wrong with it."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies

import httpx
from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.context import SyncClientContext
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import get_current_settings, temporary_settings

from hdiv.errors import InputError
from hdiv.flows.server.own import OwnServer
from hdiv.pipeline.redaction import masked, scrubbed

_CLIENT_SETTINGS = {
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": False,
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": False,
    # Each Dask worker would ask again, and fail its task if the server were away.
    "PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED": False,
}
_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_ANSWER_SECONDS = 30
_RETRY_SECONDS = 10
"""A request that is still being retried after so long shows that the server is lost."""
BUSY_SECONDS = 45
"""The same for a server that answers HTTP 503. That is how Prefect says "try again", as when its database is locked."""
_FLUSH_SECONDS = 15
_RECORDER_SECONDS = 1.5
"""Our own server writes task states in batches, a second apart."""


class NoAnswer(InputError):
    """The user's server is not there, or not yet."""


@dataclass
class Connection:
    url: str
    own: OwnServer | None
    is_lost: bool = False
    was_busy: bool = False

    def check(self) -> None:
        """Raise unless a Prefect server answers and lets us in."""
        try:
            with impatient_client() as client:
                client.hello().json()  # unlike /health, this needs the password
        except httpx.HTTPStatusError as error:
            if is_busy(error):  # the calls that follow try again
                return
            status = error.response.status_code
            if status in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN):
                raise InputError(
                    f"{self._name} refuses us (HTTP {status}). Set PREFECT_API_AUTH_STRING to its user:password, or "
                    "for Prefect Cloud set PREFECT_API_KEY."
                ) from None
            if error.response.is_server_error:
                raise self._no_answer(f"HTTP {status}") from None
            raise self._not_prefect() from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise self._no_answer(scrubbed(str(error), self.url) or type(error).__name__) from None
        except ValueError:
            raise self._not_prefect() from None

    def fault(self, error: httpx.HTTPError) -> str:
        """What a failed request says about the server."""
        if is_busy(error) or (self.is_lost and self.was_busy):
            return f"{self._name} is busy or cannot reach its database (HTTP 503), and asks us to try again later."
        if self.own and (message := self.own.disk_fault()):
            return message
        if not isinstance(error, httpx.HTTPStatusError):
            return f"{self._name} stopped answering."
        if error.response.is_server_error:
            return f"{self._name} failed with HTTP {error.response.status_code}. Check that its disk is not full."
        reason = masked(error.response.text)[:200]
        return f"{self._name} refused a request with HTTP {error.response.status_code}: {reason}"

    @contextmanager
    def giving_up(self) -> Iterator[SyncPrefectClient]:
        """Flows in this block stop calling a server that is lost. Prefect would retry each call for a minute."""
        with SyncClientContext() as context:
            # A private name, since hooks passed as settings would keep Prefect from sharing this client.
            context.client._client.event_hooks = {"request": [self._before_request], "response": [self._after_response]}
            yield context.client

    def _before_request(self, request: httpx.Request) -> None:
        now = time.monotonic()
        first_sent = request.extensions.setdefault("first_sent", now)
        has_died = self.own is not None and not self.own.is_running
        patience = BUSY_SECONDS if self.was_busy else _RETRY_SECONDS
        if self.is_lost or has_died or now - first_sent > patience:
            self.is_lost = True
            raise httpx.TransportError("The server is lost.", request=request)

    def _after_response(self, response: httpx.Response) -> None:
        self.was_busy = response.status_code == httpx.codes.SERVICE_UNAVAILABLE
        if response.status_code == httpx.codes.TOO_MANY_REQUESTS:  # the server is well, and asks us to wait
            response.request.extensions.pop("first_sent", None)

    @property
    def _name(self) -> str:
        return f"The {'local ' if self.own else ''}Prefect server at {masked(self.url)}"

    def _no_answer(self, reason: str) -> NoAnswer:
        return NoAnswer(
            f"{self._name} does not answer ({reason}). Start it, or unset PREFECT_API_URL and hdiv will start its own."
        )

    def _not_prefect(self) -> InputError:
        return InputError(f"{masked(self.url)} is not a Prefect API. PREFECT_API_URL usually ends in /api.")


@contextmanager
def connected(schedules: bool = False, port: int | None = None) -> Iterator[Connection]:
    """Point Prefect at the user's server, unchecked, or else at one of our own."""
    url = get_current_settings().api.url
    theirs = _password_apart(url) if url else {}
    _bypass_proxy_on_loopback(theirs.get("PREFECT_API_URL", "http://127.0.0.1"))
    with ExitStack() as stack:
        own = None if url else stack.enter_context(own_server(schedules, port))
        updates: Any = _CLIENT_SETTINGS | (own.client_settings if own else theirs)
        defaults: Any = {"PREFECT_API_REQUEST_TIMEOUT": _ANSWER_SECONDS}
        stack.enter_context(temporary_settings(updates, set_defaults=defaults))
        yield Connection(own.url if own else str(url), own)


@contextmanager
def own_server(schedules: bool = False, port: int | None = None) -> Iterator[OwnServer]:
    """A server that ends with the block, once it has recorded what we sent."""
    server = OwnServer(schedules, port)
    try:
        server.start()
        yield server
    finally:
        if server.is_running and flush_queues(_FLUSH_SECONDS):
            time.sleep(_RECORDER_SECONDS)
        server.stop()


@contextmanager
def impatient_client() -> Iterator[SyncPrefectClient]:
    """A client that tries each request once."""
    once: Any = {"PREFECT_CLIENT_MAX_RETRIES": 0}
    with temporary_settings(once), get_client(sync_client=True) as client:
        yield client


def is_reachable(url: str) -> bool:
    """Whether a Dask worker gets any answer from the server."""
    _bypass_proxy_on_loopback(url)
    try:
        httpx.get(f"{url}/health", timeout=_ANSWER_SECONDS, verify=False)
    except httpx.TransportError:
        return False
    return True


def is_busy(error: Exception) -> bool:
    return isinstance(error, httpx.HTTPStatusError) and error.response.status_code == httpx.codes.SERVICE_UNAVAILABLE


def flush_queues(seconds: float) -> bool:
    """Send what is queued, and drop what is left after so many seconds. Returns whether there was any queue.

    At exit Prefect waits for its queues of task states and logs with no limit, and against a dead server each item
    takes seconds to fail. It has no public way to give up, so this uses private names.
    """
    kinds: tuple[Any, ...] = (EventsWorker, APILogWorker)
    services = [service for kind in kinds for service in list(kind._instances.values())]
    senders = [(service._loop, service._task) for service in services]
    for kind in kinds:
        kind.drain_all(timeout=seconds)
    for loop, sender in senders:
        if loop and sender and not sender.done():
            loop.call_soon_threadsafe(sender.cancel)
            # Again, since it then waits to close its connection politely.
            loop.call_soon_threadsafe(loop.call_later, 1, sender.cancel)
    return bool(services)


def _password_apart(url: str) -> dict[str, str]:
    """Settings that send the same credentials. Prefect quotes its URL in logs and in the states that it stores."""
    if not (parts := re.fullmatch(r"(\w+://)([^/:]*:[^/]*)@(.*)", url)):
        return {"PREFECT_API_URL": url}
    scheme, credentials, address = parts.groups()
    return {"PREFECT_API_URL": scheme + address, "PREFECT_API_AUTH_STRING": unquote(credentials)}


def _bypass_proxy_on_loopback(url: str) -> None:
    """A proxy cannot reach this machine's loopback.

    Prefect's clients take the exception only from the environment, which child processes then inherit.
    """
    host = urlsplit(url).hostname
    proxies = getproxies()
    exempt = [name.strip() for name in proxies.pop("no", "").split(",") if name.strip()]
    if host in _LOOPBACK and proxies and not {host, "*"} & set(exempt):
        os.environ["no_proxy"] = os.environ["NO_PROXY"] = ",".join([*exempt, host])
