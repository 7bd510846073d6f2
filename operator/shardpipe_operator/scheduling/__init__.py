"""Pure decisions about which pods to create, use and delete."""
