"""The built-in operations: `operation` defines what one is, and `registry` lists them."""
