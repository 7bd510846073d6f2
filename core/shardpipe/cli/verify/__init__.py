"""`shardpipe verify`: compares the split pipeline's outputs with the whole model's."""
