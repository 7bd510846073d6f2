"""The reconcilers, which read and write the cluster, and the state machine that drives them."""
