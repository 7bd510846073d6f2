"""`shardpipe bench`: measures a running pipeline's latency and throughput."""
