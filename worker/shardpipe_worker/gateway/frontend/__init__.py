"""What clients talk to: HTTP, gRPC, the dashboard and the metrics."""
