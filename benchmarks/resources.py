"""Memory, open files and database size of real veilsum processes. Linux only."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

MIB = 2**20
PAPER = ["--colluding-servers=2"]
PYTHON_CLIENT = """
import sys, numpy, veilsum
_, key, name, out = sys.argv
update = numpy.load("input.npy")
numpy.save(out, veilsum.Client("federation.toml", key).mean(update, round=name).value)
"""


class Federation:
    """Server processes on loopback, and two clients."""

    def __init__(
        self,
        binary: str,
        folder: Path,
        stack: contextlib.ExitStack,
        scheme: list[str],
        flags: list[str],
    ):
        self.binary, self.folder = binary, folder
        subprocess.check_output(
            [binary, "init", folder, "--clients=2", "--base-port=14101", *scheme]
        )
        self.file = f"--federation={folder}/federation.toml"
        self.servers = []
        for number in range((folder / "federation.toml").read_text().count("[[servers]]")):
            command = [binary, "serve", self.file, f"--name=server-{number + 1}", *flags]
            self.servers.append(
                stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            )
            stack.callback(self.servers[-1].kill)
        time.sleep(1)

    def mean(self, name: str, in_python: bool = False) -> float:
        """Both clients send input.npy. Returns the larger one's peak memory in MiB."""
        clients = []
        for number in (1, 2):
            key, out = f"keys/client-{number}.key", f"out-{number}.npy"
            if in_python:
                command = [sys.executable, "-c", PYTHON_CLIENT, key, name, out]
            else:
                command = [self.binary, "mean", self.file, f"--key={key}", f"--round={name}"]
                command += ["input.npy", f"--out={out}"]
            clients.append(subprocess.Popen(command, cwd=self.folder, stdout=subprocess.DEVNULL))
        # A child's own accounting would start from this process's size, so it is watched instead.
        peak = 0.0
        while any(client.poll() is None for client in clients):
            peak = max(peak, *(memory(client.pid, "VmHWM") for client in clients))
            time.sleep(0.01)
        assert [client.returncode for client in clients] == [0, 0]
        return peak


def memory(process: int, measure: str) -> float:
    with contextlib.suppress(OSError, IndexError):
        status = Path(f"/proc/{process}/status").read_text()
        return round(int(status.split(f"{measure}:")[1].split()[0]) / 1024, 1)
    return 0.0


@contextlib.contextmanager
def federation(binary: str, scheme: list[str], flags: list[str]) -> Iterator[Federation]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        yield Federation(binary, folder, stack, scheme, flags)


def peaks(binary: str, scheme: list[str], length: int, dtype: str, in_python: bool = False) -> None:
    with federation(binary, scheme, []) as parties:
        data = np.random.default_rng(0).integers(-100, 100, length, np.int8).astype(dtype)
        np.save(parties.folder / "input.npy", data)
        started = time.perf_counter()
        client = parties.mean("large", in_python)
        seconds = time.perf_counter() - started
        assert np.array_equal(np.load(parties.folder / "out-1.npy"), data)
        figures = {
            "seconds": round(seconds, 1),
            "input_mib": round(data.nbytes / MIB),
            "client_peak_mib": client,
            "server_peak_mib": max(memory(server.pid, "VmHWM") for server in parties.servers),
            "database_mib": (parties.folder / "server-1.db").stat().st_size // MIB,
        }
        print(json.dumps(figures))


def soak(binary: str) -> None:
    with federation(binary, PAPER, ["--storage-cap=20MiB", "--cache-size=16MiB"]) as parties:
        np.save(parties.folder / "input.npy", np.ones(100_000, np.float32))
        server = parties.servers[0].pid
        for number in range(1, 301):
            parties.mean(str(number))
            if number % 50 == 0:
                files = parties.folder.glob("server-1.db*")
                figures = {
                    "round": number,
                    "memory_mib": memory(server, "VmRSS"),
                    "open_files": len(os.listdir(f"/proc/{server}/fd")),
                    "database_mib": round(sum(file.stat().st_size for file in files) / MIB, 1),
                }
                print(json.dumps(figures), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["memory", "python-memory", "large-shard", "soak"])
    parser.add_argument("--binary", default="target/release/veilsum", type=os.path.abspath)
    arguments = parser.parse_args()
    if arguments.case in ("memory", "python-memory"):
        peaks(arguments.binary, PAPER, 100_000_000, "float32", arguments.case == "python-memory")
    elif arguments.case == "large-shard":
        # With one data piece, a shard is as long as the vector: 8 bytes a value.
        scheme = ["--servers=2", "--stragglers=0", "--colluding-servers=1"]
        peaks(arguments.binary, scheme, 275_000_000, "int8")
    else:
        soak(arguments.binary)


if __name__ == "__main__":
    main()
