"""The ZeroMQ transport that carries tensors and RPCs among gateways and workers."""
