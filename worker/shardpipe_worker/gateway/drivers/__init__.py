"""Request drivers: the ways to run a request on top of the dispatcher."""
