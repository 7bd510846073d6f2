"""The in-memory form of an ONNX graph, with its types and shapes and without its weights."""
