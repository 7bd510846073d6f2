"""Fills a node's cache: fetches a step's files, and builds its shards' ONNX files."""
