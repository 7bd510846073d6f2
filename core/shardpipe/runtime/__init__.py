"""Runs shards' programs, with ONNX Runtime or built-in code, in a predictable amount of memory."""
