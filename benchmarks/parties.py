"""Real veilsum processes on loopback, run as users run them. Linux only."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

MIB = 2**20
BASE_PORT = 14101
PYTHON_CLIENT = """
import sys, numpy, veilsum
_, file, key, name, source, out, weight, *flags = sys.argv
model, inplace = numpy.load(source), "--inplace" in flags
result = veilsum.Client(file, key).mean(model, round=name, weight=float(weight), inplace=inplace)
numpy.save(out, result.value)
"""


@dataclass
class Federation:
    """Running servers, and clients that each take a mean of their own file."""

    binary: str
    folder: Path
    clients: range
    servers: list["subprocess.Popen[bytes]"]
    rounds: int = 0
    is_weighted: bool = True
    base_port: int = BASE_PORT

    def save_inputs(self, length: int, with_start: bool = False) -> None:
        names = {client: f"input-{client}" for client in self.clients}
        for seed, name in (names | ({0: "start"} if with_start else {})).items():
            values = np.random.default_rng(seed).standard_normal(length, np.float32)
            np.save(self.folder / f"{name}.npy", values / 10)
        subprocess.run(["sync"], check=True)

    def start(
        self,
        client: int,
        file: str = "federation.toml",
        in_python: bool = False,
        flags: Sequence[str] = (),
        is_quiet: bool = False,
    ) -> "subprocess.Popen[bytes]":
        key, name, weight = f"keys/client-{client}.key", str(self.rounds), str(100 * client)
        source, out = f"input-{client}.npy", f"out-{client}.npy"
        if in_python:
            command = [sys.executable, "-c", PYTHON_CLIENT, file, key, name, source, out, weight]
            command += flags
        else:
            command = [self.binary, "mean", source, f"--federation={file}", f"--key={key}"]
            command += [f"--round={name}", f"--out={out}", *flags]
            command += [f"--weight={weight}"] if self.is_weighted else []
        state = {"VEILSUM_STATE_DIR": str(self.folder / "state")}
        state["PYTHONPATH"] = os.environ.get("PYTHONPATH", "")
        errors = subprocess.DEVNULL if is_quiet else None
        return subprocess.Popen(
            command, cwd=self.folder, env=state, stdout=subprocess.DEVNULL, stderr=errors
        )

    def begin_round(self) -> None:
        self.rounds += 1
        for out in self.folder.glob("out-*.npy"):
            out.unlink()

    def time_round(
        self, first_clients_file: str = "federation.toml", flags: Sequence[str] = ()
    ) -> float:
        """Seconds from the first client's start until the last has written its result."""
        self.begin_round()
        started = time.perf_counter()
        running = [self.start(1, first_clients_file, flags=flags)]
        running += [self.start(client, flags=flags) for client in self.clients[1:]]
        assert [client.wait() for client in running] == [0] * len(running)
        return time.perf_counter() - started

    def error(self) -> float:
        """The furthest that the last round's result is from the float64 mean."""
        weights = {client: client if self.is_weighted else 1 for client in self.clients}
        plain = sum(
            np.load(self.folder / f"input-{client}.npy").astype(np.float64) * weight
            for client, weight in weights.items()
        ) / sum(weights.values())
        assert len({(self.folder / f"out-{c}.npy").read_bytes() for c in self.clients}) == 1
        return float(np.abs(np.load(self.folder / "out-1.npy") - plain).max())


@contextlib.contextmanager
def federation(
    binary: str,
    clients: int,
    servers: int = 6,
    server_flags: Sequence[str] = (),
    base_port: int = BASE_PORT,
    init_flags: Sequence[str] = (),
) -> Iterator[Federation]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        sizes = [f"--clients={clients}", f"--servers={servers}", f"--base-port={base_port}"]
        init = [binary, "init", str(folder), *sizes, *init_flags]
        subprocess.run(init, check=True, capture_output=True)
        parties = Federation(binary, folder, range(1, clients + 1), [], base_port=base_port)
        for number in range(servers):
            command = [binary, "serve", "--federation=federation.toml", *server_flags]
            command += [f"--name=server-{number + 1}"]
            server = subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            parties.servers.append(stack.enter_context(server))
            stack.callback(server.kill)
        for number in range(servers):
            wait_ready(base_port + number)
        yield parties


def wait_ready(port: int) -> None:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for _ in range(500):
        with contextlib.suppress(OSError), direct.open(f"http://127.0.0.1:{port}/readyz"):
            return
        time.sleep(0.02)
    raise TimeoutError(f"no server is ready on port {port}")


def memory(process: int, measure: str) -> float:
    """A line of the process's status, in MiB."""
    with contextlib.suppress(OSError, IndexError):
        status = Path(f"/proc/{process}/status").read_text()
        return round(int(status.split(f"{measure}:")[1].split()[0]) / 1024, 1)
    return 0.0


def peak_memory(processes: Sequence["subprocess.Popen[Any]"]) -> float:
    """Waits for them, and gives the most MiB that any has had."""
    # A child's own accounting would start from this process's size, so it is watched instead.
    peak = 0.0
    while any(process.poll() is None for process in processes):
        peak = max(peak, *(memory(process.pid, "VmHWM") for process in processes))
        time.sleep(0.01)
    return peak
