"""Seeded mutation of bytes: at random, and aimed at the numbers that parsers read as lengths."""

import re

_EDGE_VALUES = (0, 1, 2**7, 2**8, 2**16, 2**31, 2**32, 2**53, 2**63, 2**64, 10**30)
_TOKENS = (b"[", b"]", b"{", b",", b'"', b"\\", b"\\ud800", b"null", b"NaN", b"1e999", b"\x91")


def mutated(content, rng):
    """Return `content` with a few mutations, drawn from the random.Random `rng`."""
    content = bytearray(content)
    for _ in range(rng.choice((1, 1, 1, 2, 4))):
        # Metadata is at the start or the end, and is much shorter than the data.
        near = int(rng.expovariate(1 / 40))
        offset = rng.choice((near, -near, rng.randrange(2**30))) % (len(content) or 1)
        edge = rng.choice(_EDGE_VALUES) - rng.randrange(2)
        match rng.randrange(12):
            case 0:
                del content[offset : offset + rng.choice((1, 2, 8, len(content)))]
            case 1:
                content[offset:offset] = b"\xff" * rng.randint(1, 11)
            case 2:
                content[offset:offset] = rng.choice(_TOKENS) * rng.choice((1, 1, 1, 5000))
            case 3:
                start = rng.randrange(len(content) + 1)
                content[offset:offset] = content[start : start + rng.randint(1, 64)]
            case 4:
                width, order = rng.choice((1, 2, 4, 8)), rng.choice(("little", "big"))
                content[offset : offset + width] = (edge % 256**width).to_bytes(width, order)
            case 5 | 6 if numbers := [found.span() for found in re.finditer(rb"\d+", content)]:
                content[slice(*rng.choice(numbers))] = b"%d" % edge
            case 7 | 8:
                content[offset : offset + 1] = rng.randbytes(1)
            case _ if content:
                content[offset] ^= 1 << rng.randrange(8)
    return bytes(content)
