"""The SVG diagram of a plan, which `plan -o svg` prints and the gateway's dashboard shows."""
