"""Routing each request to workers, with flow control and replay."""
