"""The `veilsum` command, which the native module carries."""

import signal
import sys

from . import _native


def main() -> None:
    # Python's own handler would only run once the command had returned.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_native.main(["veilsum", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
