"""`reload`: nodes take turns through the parts of a pipeline that they can't hold all at once."""
