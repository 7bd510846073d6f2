"""Tensor parallelism: stages whose replicas are groups of nodes that split layers."""
