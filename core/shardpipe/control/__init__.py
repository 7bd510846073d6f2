"""The control plane of one pipeline, shared by the operator and `shardpipe run`."""
