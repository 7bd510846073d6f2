"""The splits that divide an operator's weight among the members of a group."""
