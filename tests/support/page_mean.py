"""The vector of a weighted mean of floats, written from docs/protocol.md in exact arithmetic."""

import math
import os
from dataclasses import dataclass, field
from fractions import Fraction

from .page_numbers import NO_STEP, RUN, Window, runs_of
from .primitives import FIELDS, keystream, words

#: The bits of precision of each dtype, and the exponent of its least normal value.
FLOATS = {
    "float16": (11, -14),
    "bfloat16": (8, -126),
    "float32": (24, -126),
    "float64": (53, -1022),
}
TWO = Fraction(2)


def moved(value, dtype, fraction):
    """The point that far through the reals that round to `value`, counted away from zero."""
    if value == 0:
        return Fraction(0)
    (bits, least), (mantissa, exponent) = FLOATS[dtype], math.frexp(abs(value))
    above = TWO ** (max(exponent - 1, least) - bits)
    below = above / 2 if mantissa == 0.5 and exponent - 1 > least else above
    size = abs(Fraction(value)) - below + fraction * (below + above)
    return size if value > 0 else -size


@dataclass
class WeightedMean:
    #: Each name's dtype and values.
    tensors: dict
    weight: float
    clients: int
    chosen_field: str | None = None
    bound: float | None = None
    max_weight: float | None = None
    dequantise: bool = False
    seed: bytes = field(default_factory=lambda: os.urandom(32))

    def __post_init__(self):
        self.tensors = dict(sorted(self.tensors.items()))
        is_many = sum(len(values) for _, values in self.tensors.values()) > 16_384
        long = {
            name
            for name, (_, values) in self.tensors.items()
            if len(values) >= RUN and (is_many or self.dequantise)
        }
        doubles = {name for name, (dtype, _) in self.tensors.items() if dtype == "float64"}
        is_large = self.bound or doubles & long or (self.dequantise and doubles and not long)
        self.field = self.chosen_field or ("m61" if is_large else "m31")
        self.ranged = set() if self.bound else long
        if self.dequantise and not self.bound:
            self.ranged |= self.tensors.keys() - (doubles if self.field == "m31" else set())
        spec = {"field": self.field, "clients": [None] * self.clients}
        self.weights, self.products, self.figures = (
            Window(*ends, spec) for ends in [(-160, 128), (-208, 176), (-208, 178)]
        )
        self.starts, self.length = {}, self.weights.digits
        for name, (_, values) in self.tensors.items():
            self.starts[name] = self.length
            self.length += len(values) * (self.products.digits if self.is_wide(name) else 1)
        self.values = {name: self.sent_values(name) for name in self.tensors}
        self.runs = [
            run
            for name in self.tensors
            if name in self.ranged
            for run in runs_of(self.values[name])
        ]

    def is_wide(self, name):
        return not self.bound and name not in self.ranged

    def sent_values(self, name):
        dtype, values = self.tensors[name]
        if not self.dequantise or self.is_wide(name):
            return [Fraction(value) for value in values]
        size, start = FIELDS[self.field][1], self.starts[name]
        draws = words(keystream(self.seed, (start + len(values)) * size), size)[start:]
        fractions = (Fraction(2 * draw + 1, 2 ** (8 * size + 1)) for draw in draws)
        points = [moved(x, dtype, u) for x, u in zip(values, fractions, strict=True)]
        limit = Fraction(self.bound) if self.bound else math.inf
        return [max(-limit, min(point, limit)) for point in points]

    def details(self):
        """Its keys in the spec. Limits must be whole numbers, which float32 holds."""
        forms = {n: {"dtype": d, "shape": [len(values)]} for n, (d, values) in self.tensors.items()}
        details = {"operation": "weighted-mean", "tensors": forms}
        details |= {"dequantise": True} if self.dequantise else {}
        if self.bound:
            details |= {"bound": f"{self.bound:g}", "max_weight": f"{self.max_weight:g}"}
            limit = Fraction(math.nextafter(self.bound * self.max_weight, math.inf))
            room = FIELDS[self.field][0] // 2 // self.clients
            fitting = (e for e in range(-99, 99) if round(limit / TWO**e) <= room)
            details["step_exponent"] = next(fitting)
        return details

    def ranges(self):
        """The figure of each run, before its secret factor."""
        return [Fraction(self.weight) * max(map(abs, run)) for run in self.runs]

    def steps(self, exponents):
        """The step of each value, by tensor. A wide value has its window's unit."""
        rest, steps = (0 if e == NO_STEP else TWO**e for e in exponents), {}
        fixed = next(rest) if self.bound else self.products.unit
        for name, values in self.values.items():
            steps[name] = [fixed] * len(values)
            if name in self.ranged:
                steps[name] = [s for run in runs_of(values) for s in [next(rest)] * len(run)]
        return steps

    def vector(self, exponents):
        symbols = self.weights.split([self.weight])
        for name, steps in self.steps(exponents).items():
            products = [Fraction(self.weight) * value for value in self.values[name]]
            if self.is_wide(name):
                symbols += self.products.split(products)
            else:
                symbols += [s and round(x / s) for x, s in zip(products, steps, strict=True)]
        return symbols

    def totals(self, sums, exponents):
        """The total weight, and each tensor's sums of weight times value."""
        totals = {}
        for name, steps in self.steps(exponents).items():
            own = sums[self.starts[name] :]
            if self.is_wide(name):
                totals[name] = self.products.join(own[: len(steps) * self.products.digits])
            else:
                totals[name] = [symbol * step for symbol, step in zip(own, steps, strict=False)]
        return self.weights.join(sums[: self.weights.digits])[0], totals
