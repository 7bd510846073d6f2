"""What runs in pods: the worker and the gateway."""
