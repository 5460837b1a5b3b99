"""Damage of the kinds that files suffer, for the tests of every reader."""

import re

from hypothesis import strategies as st

_TOKENS = [
    *(bytes([byte]) for byte in b'\n\r\t ,;:"[]{}!@#$/-.=%019\x00\xff'),
    *(b"", b"nan", b"inf", b"-1", b"1e308", b"1e-320", b"1/0", b"9" * 12, b"9" * 5000, b"[0.1,0.2]", "²٣".encode()),
]


@st.composite
def mangled(draw, content):
    """`content` with a few tokens replaced or inserted, lines lost, doubled or swapped, or its end cut off."""
    for _ in range(draw(st.integers(1, 3))):
        damage = draw(st.sampled_from(["replace", "replace", "insert", "lose", "double", "swap", "cut"]))
        parts = re.split(rb"([\s,;:])", content) if damage in ("replace", "insert") else content.splitlines(True)
        parts = parts or [b""]
        at, other = (draw(st.integers(0, len(parts) - 1)) for _ in range(2))
        if damage in ("replace", "insert"):
            parts[at] = draw(st.sampled_from(_TOKENS)) + parts[at] * (damage == "insert")
        elif damage == "swap":
            parts[at], parts[other] = parts[other], parts[at]
        elif damage == "cut":
            parts[at:] = [parts[at][:other]]
        else:
            parts[at] *= 2 * (damage == "double")
        content = b"".join(parts)
    return content
