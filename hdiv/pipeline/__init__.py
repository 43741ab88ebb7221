"""Stages, their keys, the store and the in-process runner."""
