"""The Prefect server that a flow talks to: the user's if one is configured, and else our own on loopback."""
