"""Seeded damage to bytes: blind, and aimed at the numbers that parsers take for lengths."""

import re

_EDGES = (0, 1, 2**7, 2**8, 2**16, 2**31, 2**32, 2**53, 2**63, 2**64, 10**30)
_PIECES = (b"[", b"]", b"{", b",", b'"', b"\\", b"\\ud800", b"null", b"NaN", b"1e999", b"\x91")


def mutated(content, chance):
    """`chance` is a random.Random."""
    content = bytearray(content)
    for _ in range(chance.choice((1, 1, 1, 2, 4))):
        # What describes the data is at the start or the end, and is much shorter than the data.
        near = int(chance.expovariate(1 / 40))
        place = chance.choice((near, -near, chance.randrange(2**30))) % (len(content) or 1)
        edge = chance.choice(_EDGES) - chance.randrange(2)
        match chance.randrange(12):
            case 0:
                del content[place : place + chance.choice((1, 2, 8, len(content)))]
            case 1:
                content[place:place] = b"\xff" * chance.randint(1, 11)
            case 2:
                content[place:place] = chance.choice(_PIECES) * chance.choice((1, 1, 1, 5000))
            case 3:
                start = chance.randrange(len(content) + 1)
                content[place:place] = content[start : start + chance.randint(1, 64)]
            case 4:
                width, order = chance.choice((1, 2, 4, 8)), chance.choice(("little", "big"))
                content[place : place + width] = (edge % 256**width).to_bytes(width, order)
            case 5 | 6 if numbers := [found.span() for found in re.finditer(rb"\d+", content)]:
                content[slice(*chance.choice(numbers))] = b"%d" % edge
            case 7 | 8:
                content[place : place + 1] = chance.randbytes(1)
            case _ if content:
                content[place] ^= 1 << chance.randrange(8)
    return bytes(content)
