"""Two Python clients in one process, and a way to follow the advice of their messages."""

import re
import uuid
import warnings

import pytest

import veilsum


class Pair(veilsum.LocalFederation):
    """Each call is a round of its own, unless it is given a `round`."""

    def __init__(self, format=2):
        trust = {"servers": 1} if format == 2 else {"servers": 2, "colluding_servers": 1}
        super().__init__(clients=2, **trust)

    def results(self, operation, values, **options):
        options = {"round": uuid.uuid4().hex, "timeout": 60} | options
        return self.run(lambda client, x: getattr(client, operation)(x, **options), values)

    def sum(self, *values, **options):
        """The first client's value."""
        return self.results("sum", values, **options)[0].value

    def mean(self, *values, **options):
        return self.results("mean", values, **options)[0].value

    def failure(self, *values, error=veilsum.RoundError, **options):
        """The message of the error that ends a sum."""
        with warnings.catch_warnings(), pytest.raises(error) as caught:
            warnings.simplefilter("ignore", veilsum.RoundWarning)
            self.sum(*values, **options)
        return str(caught.value)

    def refusal(self, value, operation="sum", error=veilsum.InputError, **options):
        """The message with which one client rejects a value."""
        with pytest.raises(error) as caught:
            getattr(self.clients[0], operation)(
                value, **{"round": uuid.uuid4().hex, "timeout": 0} | options
            )
        return str(caught.value)

    def warning(self, value, operation="sum", **options):
        """The first warning about a value, which comes before anything is sent."""
        with warnings.catch_warnings():
            warnings.simplefilter("error", veilsum.RoundWarning)
            return self.refusal(value, operation, veilsum.RoundWarning, **options)


def code(message, word=""):
    """The first code that a message suggests with this word in it."""
    return next(each for each in re.findall(r"`(.*?)`", message) if word in each)


def option(message, name):
    """The keyword argument that a message suggests."""
    return eval(f"dict({code(message, f'{name}=')})")
