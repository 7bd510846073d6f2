"""Filling a node's cache: fetching a step's files, and building its shards' models."""
