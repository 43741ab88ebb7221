"""Flows that bring a server if they have none, and whose work does not depend on it once it has begun."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any

import httpx
from prefect import Flow
from prefect.client.schemas.objects import StateType
from prefect.context import FlowRunContext
from prefect.utilities.collections import visit_collection

from hdiv.errors import InputError
from hdiv.flows.server.connection import connected, flush_queues
from hdiv.flows.server.killed import claim_run, report_abandoned, witness
from hdiv.pipeline.claims import Claim
from hdiv.pipeline.redaction import masked, redacted, stand_in


@dataclass
class _Attempt:
    """How a flow's own function ended, which Prefect forgets if it cannot tell the server."""

    stack: ExitStack = field(default_factory=ExitStack)
    claim: Claim | None = None
    value: Any = None
    error: BaseException | None = None


_attempt: ContextVar[_Attempt | None] = ContextVar("attempt", default=None)


class ServedFlow(Flow):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        call = partial(super().__call__, *args, **kwargs)
        return call() if FlowRunContext.get() else with_a_server(call)

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """What the server stores and shows, which has no password in it."""
        return _without_passwords(super().serialize_parameters(parameters))

    def to_deployment(self, *args: Any, **kwargs: Any) -> Any:
        _check_no_password(kwargs.get("parameters"))
        return super().to_deployment(*args, **kwargs)

    async def ato_deployment(self, *args: Any, **kwargs: Any) -> Any:
        """What `deploy` and `serve` call."""
        _check_no_password(kwargs.get("parameters"))
        return await super().ato_deployment(*args, **kwargs)


def served_flow(name: str) -> Callable[[Callable[..., Any]], ServedFlow]:
    def decorate(function: Callable[..., Any]) -> ServedFlow:
        @wraps(function)
        def noted(*args: Any, **kwargs: Any) -> Any:
            try:
                return _note_outcome(partial(function, *args, **kwargs))
            except Exception as error:
                storable = stand_in(error)
            # Outside the handler, since Prefect also stores the errors that one is chained to.
            raise storable

        return ServedFlow(noted, name=name, persist_result=False, validate_parameters=False)

    return decorate


def with_a_server(run_flow: Callable[[], Any]) -> Any:
    """Run a served flow. If the server fails after the work began, the outcome is still that of the work."""
    attempt = _Attempt()
    with connected() as connection, attempt.stack:
        token = _attempt.set(attempt)
        attempt.stack.callback(_attempt.reset, token)
        if not connection.own:
            connection.check()
        try:
            with nullcontext() if connection.own else witness(), connection.giving_up() as client:
                report_abandoned(client)
                return run_flow()
        except httpx.HTTPError as error:
            fault = connection.fault(error)
        except Exception:
            if attempt.error is None:
                raise
            fault = ""
        if attempt.error is not None and not fault:
            raise attempt.error  # Prefect has only its stand-in
        return _despite(fault, attempt)


def _without_passwords(parameters: Any) -> Any:
    return visit_collection(parameters, lambda v: masked(v) if isinstance(v, str) else v, return_data=True)


def _check_no_password(parameters: dict[str, Any] | None) -> None:
    if _without_passwords(parameters) != parameters:
        raise InputError(
            "A URL among the parameters holds a password, which Prefect would store. Keep the URL in the study file, "
            "or give the credentials to the worker in its environment."
        )


def _note_outcome(function: Callable[[], Any]) -> Any:
    attempt = _attempt.get()
    context = FlowRunContext.get()
    if attempt is None or attempt.claim is not None or context is None or context.flow_run is None:
        return function()  # a subflow, or a run that a Prefect worker looks after
    attempt.claim = attempt.stack.enter_context(claim_run(context.flow_run.id))
    try:
        attempt.value = function()
    except BaseException as error:
        attempt.error = error
        raise
    return attempt.value


def _despite(fault: str, attempt: _Attempt) -> Any:
    flush_queues(seconds=0)
    if attempt.claim is None:
        raise OSError(f"{fault} Nothing was computed, and earlier results are as they were.")
    if attempt.error is not None:
        attempt.claim.leave(state=StateType.FAILED.value, message=redacted(attempt.error))
        raise attempt.error
    attempt.claim.leave(state=StateType.COMPLETED.value, message="Reported late, since the server was away.")
    logging.getLogger("hdiv").warning(
        f"{fault} The run finished all the same, and its results are saved. The next run will tell Prefect."
    )
    return attempt.value
