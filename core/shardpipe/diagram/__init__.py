"""The picture of a plan, as `plan -o svg` prints it and the gateway's page shows it."""
