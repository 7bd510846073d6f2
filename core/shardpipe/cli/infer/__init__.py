"""`shardpipe infer`: sends requests and video to a running pipeline."""
