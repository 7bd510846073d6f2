"""Deriving a pipeline's status and events."""
