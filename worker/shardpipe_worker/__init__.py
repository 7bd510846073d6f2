"""The serving processes: the worker, the gateway, and the transport between them."""
