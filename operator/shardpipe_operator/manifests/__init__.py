"""The Kubernetes objects that a pipeline owns."""
