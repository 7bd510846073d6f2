"""Video as a stream of requests. Only `reader` needs the video extra."""
