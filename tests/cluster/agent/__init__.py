"""A small stand-in for the kubelet. It runs pods as processes, and knows nothing of shardpipe."""
