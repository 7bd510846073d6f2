"""Building a shard's ONNX model from a prepared graph and graph edits."""
