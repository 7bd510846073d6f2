"""Video as a sequence of requests. Only `reader` needs the video extra.

`source` is the entry for all code that does not handle frames itself.
"""
