"""The interactive commands. Each imports its dependencies when it runs, so `--help` is fast."""
