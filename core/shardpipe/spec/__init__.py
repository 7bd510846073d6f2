"""Reads and validates the files that users write: pipelines and clusters."""
