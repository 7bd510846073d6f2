"""Offloading (the `reload` split): weights that don't fit in memory are read for each request.

Layers become work units, units are assigned to members and joined into chunks, and as many chunks
as fit stay resident. The rest of the planner imports only `strategy`.
"""
