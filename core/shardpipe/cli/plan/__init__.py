"""`shardpipe plan`: measures and plans, without serving."""
