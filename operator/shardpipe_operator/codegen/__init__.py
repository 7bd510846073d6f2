"""Generating the CRD and its reference page from the spec's types."""
