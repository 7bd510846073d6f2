"""Sequences of requests, and the windows that gateways keep and replicate for them."""
