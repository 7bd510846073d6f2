"""Programs: what a shard runs. `registry` has the protocol and one implementation per type."""
