"""Tensor parallelism: rewriting a step's layers for a group of nodes, without importing onnx.

`splitter` is the entry, and `split` explains how to write a new split.
"""
