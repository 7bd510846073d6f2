"""The commands that people type. Each imports what it needs only when it runs."""
