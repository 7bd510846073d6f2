"""Turning the chosen layout into a Plan."""
