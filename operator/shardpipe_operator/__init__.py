"""The Kubernetes operator for InferencePipeline resources."""
