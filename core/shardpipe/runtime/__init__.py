"""Running shards with ONNX Runtime, in a known amount of memory."""
