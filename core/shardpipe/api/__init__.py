"""The values that cross process borders: spec, summary, cluster, plan and control."""
