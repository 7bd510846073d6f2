"""ZeroMQ between gateways and workers, and from worker to worker."""
