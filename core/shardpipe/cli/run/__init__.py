"""`shardpipe run`: serves a pipeline from processes on this machine."""
