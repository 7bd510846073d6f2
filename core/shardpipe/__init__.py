"""Serve ONNX models from a few small machines."""
