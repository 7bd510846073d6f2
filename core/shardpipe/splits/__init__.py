"""Splits inside layers: rewrites of a graph for a group of nodes. Never imports onnx."""
