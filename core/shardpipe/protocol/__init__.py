"""The Open Inference Protocol v2: its bodies, their validation, and a client."""
