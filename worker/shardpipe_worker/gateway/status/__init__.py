"""What the gateway records about its plans and nodes, for the dashboard and the metrics."""
