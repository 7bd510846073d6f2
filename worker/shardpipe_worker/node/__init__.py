"""The worker: the process on a node that runs shards."""
