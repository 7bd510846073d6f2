"""Reading an ONNX file into a prepared graph, without loading its weights."""
