"""The Prefect server that a flow talks to: the user's if one is configured, and else our own on loopback."""

from hdiv.flows.server.connection import own_server
from hdiv.flows.server.served import served_flow

__all__ = ["own_server", "served_flow"]
