"""Reading ONNX models without their weights, and cutting them into shards."""
