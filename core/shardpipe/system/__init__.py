"""The operating system and the interpreter: resource limits, exit statuses and optional imports."""
