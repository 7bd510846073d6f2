"""The operating system and the interpreter: resource limits, exit statuses, files and imports."""
