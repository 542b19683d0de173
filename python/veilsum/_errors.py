"""What can go wrong. Each message names the cause and the next step, and never an input."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence


class VeilsumError(Exception):
    """The base of every veilsum error."""


class SetupError(VeilsumError, ValueError):
    """A file or an option cannot be used, or a rule of the site forbids it. Nothing was sent."""


class InputError(VeilsumError, ValueError):
    """A value, weight, limit or dtype that the round cannot take."""


class RoundError(VeilsumError):
    """The round gave no result: another spec, an expired name, a second copy, or a refusal."""

    #: The members that may be at fault, the likeliest first.
    clients: Sequence[str] = ()
    #: The servers that may be at fault.
    servers: Sequence[str] = ()
    #: Whether any other member of the round may be, with no way to tell which.
    any_member: bool = False


class AlreadyJoinedError(RoundError):
    """This client has finished the round, or sent it something else. `Client.fetch` gets it."""


class CheckError(RoundError):
    """A server or a contributor sent wrong data, and no download passes the check."""


class DeclinedError(RoundError):
    """So many clients have declined the round that it cannot finish."""

    def __init__(self, message: str, declined: Mapping[str, str] | None = None):
        super().__init__(message)
        #: The reason that each of them gave, by its name.
        self.declined = dict(declined or {})


class ExpiredError(RoundError):
    """The servers have removed the round. Users catch it as a `RoundError`."""


class RoundTimeoutError(RoundError, TimeoutError):
    """The round did not finish in time. The same call again takes it up."""

    def __init__(self, message: str, missing: Sequence[str] = (), silent: Sequence[str] = ()):
        super().__init__(message)
        #: The clients it was waiting for.
        self.missing = list(missing)
        #: The servers that did not answer.
        self.silent = list(silent)


class RoundWarning(UserWarning):
    """This client was left out or keeps no journal, or a server, step or label is in doubt."""


def refusal(name: str, cause: str, remedy: str) -> InputError:
    return InputError(f"tensor {name!r} {cause}; {remedy}, or name it in exclude")


@contextlib.contextmanager
def as_input_error(what: str, remedy: str) -> Iterator[None]:
    """Turns another library's exception into an InputError. Its text may quote the input."""
    try:
        yield
    except (VeilsumError, Warning):
        raise
    except Exception as error:
        raise InputError(f"{what} ({type(error).__name__}); {remedy}") from None
