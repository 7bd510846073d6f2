"""Pipeline and data parallelism: stages of whole layers, each replica on one node."""
