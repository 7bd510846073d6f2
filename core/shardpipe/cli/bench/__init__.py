"""`shardpipe bench`: measuring a running pipeline."""
