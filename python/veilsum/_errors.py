"""What can go wrong. Each message names the cause and the next step, and never an input."""

from collections.abc import Sequence


class VeilsumError(Exception):
    """The base of every veilsum error."""


class SetupError(VeilsumError, ValueError):
    """The federation file, the key or an option cannot be used. Nothing was sent."""


class InputError(VeilsumError, ValueError):
    """A value, weight, limit or dtype that the round cannot take."""


class RoundError(VeilsumError):
    """The round gave no result: another spec, an expired name, a second copy, or a refusal."""


class AlreadyJoinedError(RoundError):
    """This client has finished the round, or sent it something else. `Client.fetch` gets it."""


class CheckError(RoundError):
    """A server sent wrong data, and no spare link gave a sum that passes the check."""


class RoundTimeoutError(RoundError, TimeoutError):
    """The round did not finish in time. The same call again takes it up."""

    def __init__(self, message: str, missing: Sequence[str] = (), silent: Sequence[str] = ()):
        super().__init__(message)
        #: The clients it was waiting for.
        self.missing = list(missing)
        #: The servers that did not answer.
        self.silent = list(silent)


class RoundWarning(UserWarning):
    """This client was left out or keeps no journal, a server is suspect, or a step is coarse."""
