"""Protocol 2's numbers and specs, written from docs/protocol.md in exact arithmetic."""

import math
from fractions import Fraction

from .primitives import FIELDS

NO_STEP = -(2**31)
RUN = 1024
BASE = 46339


class Window:
    def __init__(self, low, top, spec):
        p = FIELDS[spec["field"]][0]
        self.bits = (p // 2 // len(spec["clients"]) + 1).bit_length() - 1
        self.unit, self.digits = Fraction(2) ** low, -((low - top) // self.bits)

    def split(self, values):
        def digits(value):
            whole, sign = round(abs(Fraction(value)) / self.unit), -1 if value < 0 else 1
            return (sign * (whole >> n * self.bits & 2**self.bits - 1) for n in range(self.digits))

        return [digit for value in values for digit in digits(value)]

    def join(self, totals):
        groups = (totals[at : at + self.digits] for at in range(0, len(totals), self.digits))
        return [self.unit * sum(t << n * self.bits for n, t in enumerate(each)) for each in groups]


def runs_of(values):
    starts = range(0, max(len(values) // RUN, 1) * RUN, RUN)
    return [values[start:] if start == starts[-1] else values[start:][:RUN] for start in starts]


def pack(halves):
    return [low + BASE * high for low, high in zip(halves[::2], [*halves[1::2], 0], strict=False)]


def unpack(symbols):
    pairs = (divmod(symbol + BASE // 2, BASE) for symbol in symbols)
    return [half for high, low in pairs for half in (low - BASE // 2, high)]


def step_exponent(total, spec, bits=None):
    if total == 0:
        return NO_STEP
    width = BASE - 1 if bits else FIELDS[spec["field"]][0]
    room = Fraction(width - len(spec["clients"]), 2)
    near = math.floor(math.log2(total / room))
    return next(e for e in range(near - 1, near + 3) if total <= room * Fraction(2) ** e)


def lengths(field, pieces, count):
    """A block's length, and those of a shard and a part."""
    _, size, tags = FIELDS[field]
    stripes = -(-count // (pieces * (2048 - tags)))
    block = -(-count // (pieces * stripes)) + tags
    part = min(stripes, 2**19 // (size * block)) * block
    return block, {"shard_length": stripes * block, "part_length": part}


def calibrate(spec, count, colluders):
    """The step's exponent, Δ and sigma of a round with differential privacy."""
    clip, noise = (Fraction(float(spec["details"][key])) for key in ("dp_clip", "dp_noise"))
    room, sure = (
        FIELDS[spec["field"]][0] // 2 // len(spec["clients"]),
        spec["min_clients"] - colluders,
    )
    for exponent in range(-200, 200):
        steps = math.ceil(clip / Fraction(2) ** exponent)
        delta = steps + math.isqrt(count - 1) + 1
        sigma = 16 * (math.isqrt(math.ceil((noise * delta) ** 2 / (256 * sure)) - 1) + 1)
        if sigma <= 2**30 and steps + 14 * sigma <= room:
            return exponent, delta, sigma
