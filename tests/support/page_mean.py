"""The vector of a weighted mean of floats, written from docs/protocol.md in exact arithmetic."""

import math
import os
import uuid
from dataclasses import dataclass, field
from fractions import Fraction

from .page_checks import label_hashes, start_hash
from .page_numbers import NO_STEP, RUN, Window, pack, runs_of, unpack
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
    #: Each name's values in the starting model.
    since: dict | None = None
    #: It is only declared. Whether its values keep to that is up to the test.
    max_norm: float | None = None
    #: The leaves that each pattern matches, and each file's content, as JSON values.
    same: dict = field(default_factory=dict)
    same_files: dict = field(default_factory=dict)
    #: The id of the round's name, which those hashes are bound to.
    name: uuid.UUID | None = None
    bits: int | None = None

    def __post_init__(self):
        self.tensors = dict(sorted(self.tensors.items()))
        self.dequantise = bool(self.dequantise or self.since or self.max_norm or self.bits)
        self.chosen_field = "m31" if self.bits else self.chosen_field
        count = sum(len(values) for _, values in self.tensors.values())
        is_many, self.masked_hash = count > 16_384, []
        if self.since:
            typed = {name: (self.tensors[name][0], start) for name, start in self.since.items()}
            self.start_hash = start_hash(self.name, typed)
            self.masked_hash = words(self.start_hash[:16], 2) if count < 256 else []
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
        self.starts, self.length = {}, self.weights.digits + len(self.masked_hash)
        for name, (_, values) in self.tensors.items():
            self.starts[name] = self.length
            width = Fraction(1, 2) if self.bits else 1
            self.length += math.ceil(
                len(values) * (self.products.digits if self.is_wide(name) else width)
            )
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
        base = [Fraction(x) for x in self.since[name]] if self.since else [0] * len(values)
        if not self.dequantise or self.is_wide(name) or base == values:
            return [Fraction(value) - x for value, x in zip(values, base, strict=True)]
        size, start = FIELDS[self.field][1], self.starts[name] * (2 if self.bits else 1)
        draws = words(keystream(self.seed, (start + len(values)) * size), size)[start:]
        fractions = (Fraction(2 * draw + 1, 2 ** (8 * size + 1)) for draw in draws)
        points = [moved(x, dtype, u) for x, u in zip(values, fractions, strict=True)]
        limit = Fraction(self.bound) if self.bound else math.inf
        return [max(-limit, min(point - x, limit)) for point, x in zip(points, base, strict=True)]

    def details(self):
        """Its keys in the spec. Limits must be whole numbers, which float32 holds."""
        forms = {n: {"dtype": d, "shape": [len(values)]} for n, (d, values) in self.tensors.items()}
        details = {"operation": "weighted-mean", "tensors": forms}
        details |= {"dequantise": True} if self.dequantise else {}
        details |= {"bits": self.bits} if self.bits else {}
        details |= {"max_norm": f"{self.max_norm:g}"} if self.max_norm else {}
        if self.since:
            details["since"] = bool(self.masked_hash) or self.start_hash.hex()
        for key, labels in [("same", self.same), ("same_files", self.same_files)]:
            details |= {key: label_hashes(self.name, labels)} if labels else {}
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
        symbols = self.weights.split([self.weight]) + self.masked_hash
        for name, steps in self.steps(exponents).items():
            products = [Fraction(self.weight) * value for value in self.values[name]]
            if self.is_wide(name):
                symbols += self.products.split(products)
            else:
                rounded = [s and round(x / s) for x, s in zip(products, steps, strict=True)]
                symbols += pack(rounded) if self.bits else rounded
        return symbols

    def totals(self, sums, exponents):
        """The total weight, and each tensor's sums of weight times value."""
        totals = {}
        for name, steps in self.steps(exponents).items():
            own = sums[self.starts[name] :]
            if self.is_wide(name):
                totals[name] = self.products.join(own[: len(steps) * self.products.digits])
            else:
                own = unpack(own) if self.bits else own
                totals[name] = [symbol * step for symbol, step in zip(own, steps, strict=False)]
        return self.weights.join(sums[: self.weights.digits])[0], totals
