"""Python clients in one process, and a way to follow the advice of their messages."""

import re
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

import veilsum


class Clients(veilsum.LocalFederation):
    """Each call is a round of its own, unless it is given a `round`."""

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
        with pytest.raises(error) as caught:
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
        """The first warning about a value, in a test that makes warnings errors."""
        return self.refusal(value, operation, veilsum.RoundWarning, **options)


def at_once(*cases):
    """As `parametrize`, for a test of `pair` and a case, but all cases run at the same time.

    A round that fails on another spec waits half a second, which would add up.
    """

    def decorate(test):
        def run_case(pair, number):
            try:
                test(pair, *cases[number] if isinstance(cases[number], tuple) else [cases[number]])
            except BaseException as error:
                error.add_note(f"in case {number}")
                raise

        def run_all(pair):
            with ThreadPoolExecutor(len(cases)) as pool:
                list(pool.map(run_case, [pair] * len(cases), range(len(cases))))

        return run_all

    return decorate


def code(message, word=""):
    """The first code that a message suggests with this word in it."""
    return next(each for each in re.findall(r"`(.*?)`", message) if word in each)


def option(message, name):
    """The keyword argument that a message suggests."""
    return eval(f"dict({code(message, f'{name}=')})")
