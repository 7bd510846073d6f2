"""The base of every value that is stored or sent: frozen, typed, camelCase as JSON."""

import hashlib

import msgspec


class Value(msgspec.Struct, frozen=True, rename="camel"):
    """Unknown fields are skipped on reading, so an older process can read a newer one's values."""


def fingerprint(*values: object) -> str:
    """A short name that depends on the content of `values` alone."""
    return hashlib.sha256(msgspec.json.encode(values, order="sorted")).hexdigest()[:12]
