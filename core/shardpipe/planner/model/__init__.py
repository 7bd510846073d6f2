"""What the planner searches over: layers, nodes, shard candidates and layouts."""
