"""What a round returns."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Result(Generic[T]):
    """A round's checked result. Every client gets the same sums in `value`, bit for bit."""

    #: The sum or mean, in the structure of the input.
    value: T = field(repr=False)
    #: The clients whose inputs are in it.
    contributors: list[str]
    #: The rest of the cohort.
    dropped: list[str]
    #: Whether this client is among the contributors.
    contributed: bool
    #: Servers of which at least one sent something false. The result is right all the same.
    suspects: list[str]
    #: The most that a value differs from the exact result; beside floats, `rounded` is not counted.
    max_error: float
    #: Integer tensors whose mean was rounded to the nearest integer.
    rounded: list[str]
    #: The contributors' total weight, in a weighted mean.
    total_weight: float | None
    #: How many of this client's values were clipped; all, if their norm was above `dp_clip`.
    clipped: int
    #: Shard bytes that servers acknowledged.
    bytes_sent: int
    #: Aggregate bytes received.
    bytes_received: int
    #: What was not sent and came back as it went in: what `exclude` or `same` names, None and text.
    kept: list[str] = field(default_factory=list)
    #: Servers that this client could not use at the end: dead, cut off, or refusing the round.
    silent: list[str] = field(default_factory=list)
    #: With differential privacy: what the round cost in zCDP. It adds up over rounds.
    rho: float | None = None
    #: With differential privacy: the standard deviation of each value's noise, beside `max_error`.
    noise_std: float | None = None
    #: With `since`: the L2 norm of this client's update.
    update_norm: float | None = None
    #: With `since`: the L2 norm of the mean of the updates.
    mean_norm: float | None = None
    #: This client's share of the total weight, from 0 to 1, in a weighted mean.
    weight_share: float | None = None
