"""Memory-heavy jobs that a worker runs in short-lived child processes."""
