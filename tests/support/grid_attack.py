"""Solves w1*x1 + w2*x2 = total for two floats, which lie on the grid of their dtype."""

import itertools
import math
from fractions import Fraction

from .page_mean import FLOATS

#: The attacker looks for values from 2^-6 to 1.
BINADES = range(0, -6, -1)


def nearest(above, below):
    return (2 * above + below) // (2 * below)


def dot(u, v):
    return u[0] * v[0] + u[1] * v[1]


def reduced(u, v):
    """Gauss's reduction of a lattice of two dimensions. Later coordinates are carried along."""
    while True:
        u, v = sorted((u, v), key=lambda vector: dot(vector, vector))
        if not (times := nearest(dot(u, v), dot(u, u))):
            return u, v
        v = tuple(b - times * a for a, b in zip(u, v, strict=True))


def solve(totals, weights, dtype, tolerance):
    """For each total, the likeliest pair whose sum is within `tolerance`, or else the closest."""
    bits, unit = FLOATS[dtype][0], Fraction(tolerance) / 2**60
    lattices = []
    for exponents in sorted(itertools.product(BINADES, repeat=2), key=sum, reverse=True):
        gaps = [math.ldexp(1, exponent - bits) for exponent in exponents]
        a, b = (round(Fraction(w) * Fraction(g) / unit) for w, g in zip(weights, gaps, strict=True))
        # A mantissa at its largest counts as much as a sum that is off by the tolerance.
        lattices.append((gaps, reduced((2 ** (60 - bits), a, 1, 0), (0, b, 0, 1))))

    def guess(total):
        target, best = round(total / unit), (math.inf, (0, 0))
        for gaps, (u, v) in lattices:
            area = u[0] * v[1] - u[1] * v[0]
            i, j = nearest(-v[0] * target, area), nearest(u[0] * target, area)
            _, found, *mantissas = (i * a + j * b for a, b in zip(u, v, strict=True))
            if max(map(abs, mantissas)) <= 2**bits:
                pair = tuple(m * gap for m, gap in zip(mantissas, gaps, strict=True))
                best = min(best, (abs(found - target), pair))
            if best[0] <= 2**60:
                break
        return best[1]

    return [guess(total) for total in totals]
