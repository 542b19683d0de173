"""What differential privacy's settings cost over many rounds."""

import json
import math
from dataclasses import dataclass, field

from . import _native, _options
from ._errors import SetupError


@dataclass(frozen=True)
class Budget:
    """What some rounds with one `dp_noise` cost together. No credit is taken for sampling.

    `rho` and `epsilon` compare a client's input with zeros, so they cover whether a whole site took
    part. `patient_rho` and `patient_epsilon` cover any change to its data, such as one patient.
    """

    #: The `dp_noise` of each round.
    noise: float
    #: How many rounds one client's data goes into.
    rounds: int
    #: Their total in zero-concentrated differential privacy.
    rho: float
    #: The least ε that this gives at `delta`.
    epsilon: float
    delta: float
    #: The total for one patient, or any other change to one client's data: four times `rho`.
    patient_rho: float = field(default=math.nan, compare=False)
    #: The least ε that this gives at `delta`.
    patient_epsilon: float = field(default=math.nan, compare=False)


def privacy(
    *,
    noise: float | None = None,
    epsilon: float | None = None,
    rounds: int = 1,
    delta: float = 1e-5,
) -> Budget:
    """The ε that `rounds` rounds with `dp_noise=noise` cost, or the least noise for an `epsilon`.

    `epsilon` is for a whole client. Twice the noise gives that ε for one patient.
    Count every round that a client sends its input to, whether or not it gets the result.
    """
    known = [value for value in (noise, epsilon) if value is not None]
    if len(known) != 1:
        raise SetupError("give either noise, to get epsilon, or epsilon, to get the noise")
    count = _options.whole_number(rounds)
    if count is None or not 1 <= count < 2**64:
        raise SetupError("rounds must be a whole number, 1 or more")
    figure = _options.number("noise" if epsilon is None else "epsilon", known[0])
    budget = _native.budget(figure, epsilon is None, count, _options.number("delta", delta))
    return Budget(**json.loads(budget))
