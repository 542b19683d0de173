"""Times `veilsum history --verify` on a long log, and one write to a short log and to a long one.

The long log repeats the entries of a real round of five members, signed again by the tests' own
implementation of the format. Writes are timed through the installed package.
"""

import argparse
import contextlib
import copy
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import veilsum
from parties import federation

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from support.history import Signer, entries


def time_writes(client: veilsum.Client, count: int = 200) -> float:
    """The median milliseconds of a call that is refused at once, which is to write one entry."""
    times = []
    for _ in range(count):
        started = time.perf_counter()
        with contextlib.suppress(veilsum.SetupError):
            client.sum(1.0, round="refused", dp_noise=1.0)
        times.append(time.perf_counter() - started)
    return 1000 * statistics.median(times)


def repeated(call: dict[str, Any], end: dict[str, Any], count: int) -> list[dict[str, Any]]:
    found = []
    for number in range(1, count, 2):
        found += [call, copy.deepcopy(end)]
        found[-1]["event"]["end"]["call"] = number
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="veilsum")
    parser.add_argument("--entries", type=int, default=100_000)
    options = parser.parse_args()
    binary = os.path.abspath(shutil.which(options.binary) or options.binary)
    with federation(binary, clients=5, servers=1) as parties:
        parties.save_inputs(10_000)
        parties.time_round()
        folder = parties.folder
        [log] = folder.glob("state-history/*/client-1/log.jsonl")
        file, key = folder / "federation.toml", folder / "keys/client-1.key"
        client = veilsum.Client(file, key, folder / "state", history_dir=folder / "state-history")
        call, end = entries(log)
        print(f"one write at the start: {time_writes(client):.2f} ms")

        log.write_text("".join(Signer(key).chain(repeated(call, end, options.entries))))
        os.sync()
        print(f"{options.entries} entries: {log.stat().st_size / 2**20:.0f} MiB")
        for flags in (["--verify"], ["--verify", "--notices"], ["--csv"]):
            started = time.perf_counter()
            command = [binary, "history", str(log), f"--federation={file}", *flags]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            print(f"{' '.join(flags)}: {time.perf_counter() - started:.2f} s")
        print(f"one write at the end: {time_writes(client):.2f} ms")


if __name__ == "__main__":
    main()
