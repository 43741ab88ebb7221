"""Prefect's background queues of task states and logs.

At exit Prefect waits for them with no limit, and against a dead server each item takes seconds to fail. It has no
public way to give up, so this file uses its internals, and tests/flows/test_server.py checks that they still exist.
"""

from typing import Any

from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker

_FLUSH_SECONDS = 15
_KINDS: tuple[Any, ...] = (EventsWorker, APILogWorker)


def flush_queues(seconds: float = _FLUSH_SECONDS) -> bool:
    """Send what is queued, and drop what is left after so many seconds. Returns whether there was any queue."""
    services = [service for kind in _KINDS for service in list(kind._instances.values())]
    senders = [(service._loop, service._task) for service in services]
    for kind in _KINDS:
        kind.drain_all(timeout=seconds)
    for loop, sender in senders:
        if loop and sender and not sender.done():
            loop.call_soon_threadsafe(sender.cancel)
            # Again, since it then waits to close its connection politely.
            loop.call_soon_threadsafe(loop.call_later, 1, sender.cancel)
    return bool(services)
