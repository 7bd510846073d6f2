"""`shardpipe infer`: sending requests and video to a running pipeline."""
