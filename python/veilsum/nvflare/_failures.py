"""What NVFlare's logs may say of a failure. By default a site streams its errors to the server."""

import contextlib
import sys
import traceback

from .._errors import InputError, RoundError, SetupError

_NO_EXCLUDE = (
    "SecureMean has no exclude, so keep such a tensor out of the model's state, "
    "as with register_buffer(persistent=False)"
)


class Refusal(InputError):
    """The filter's own objection to a task or a result. It says nothing about any value."""


def describe(error: Exception) -> str:
    """The cause for NVFlare's log. The rest goes to standard error."""
    if isinstance(error, Refusal | SetupError | RoundError):
        return str(error)
    if isinstance(error, InputError):
        # It can give an update's norm, or name the tensor that has a NaN.
        tell_site(f"{error}. {_NO_EXCLUDE}" if "in exclude" in str(error) else str(error))
    else:
        # Another library's message can quote the data itself.
        tell_site(f"{type(error).__name__} at\n{''.join(traceback.format_tb(error.__traceback__))}")
    return f"{type(error).__name__}; the details are on the standard error of this site's process"


def tell_site(message: str) -> None:
    # NVFlare leads both `print` and `warnings` into its logs, which a job can stream.
    with contextlib.suppress(OSError, ValueError):
        sys.stderr.write(f"veilsum: {message}\n")
        sys.stderr.flush()
