"""Many rounds on four servers, with kills, outages and one member that breaks rules. Linux only.

It fails on a wrong sum, on an error that names only innocent parties, and on a round that is lost
to faults that pass. The seed fixes what is drawn, but not how the processes interleave.
"""

import argparse
import contextlib
import json
import os
import random
import signal
import statistics
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parties import MIB, memory

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.cluster import Cluster
from support.outcomes import blame_in, numbers
from support.rogue import BREACHES, RANGED_LENGTH, RogueClient

CLIENTS, SERVERS = range(1, 6), range(1, 5)
#: The member that breaks a rule in some rounds, and is honest in the rest.
ROGUE = 5
#: A restart would hide a leak of memory or descriptors, so this server is only ever paused.
NEVER_KILLED = 4
#: The outcomes that fail the run.
FAILURES = WRONG_SUM, INNOCENT, UNNAMED, LOST, CRASH = (
    "WRONG SUM",
    "NAMES ONLY INNOCENT PARTIES",
    "NAMES NOBODY",
    "LOST TO A PASSING FAULT",
    "CRASH",
)
#: A round counts as the first of these that any of its clients ends with.
OUTCOMES = (*FAILURES, "timeout", "error", "sum without some", "sum of all")
MEASURES = ("RSS MiB", "open files", "files", "disk MiB")


@dataclass
class Round:
    """What is drawn for one round."""

    name: str
    seed: int
    min_clients: int
    #: A subclass of `Rogue`, or None.
    breach: Any
    has_floats: bool
    #: The client that is killed, if any, and how long after its start.
    victim: int | None
    kill_after: float
    restarts: bool

    @classmethod
    def draw(cls, rng: random.Random, number: int) -> "Round":
        breach = rng.choice(BREACHES) if rng.random() < 1 / 3 else None
        min_clients = rng.choice([3, 4] if breach and breach.needs_dropouts else [3, 4, 5])
        has_floats = breach.needs_floats if breach else rng.random() < 0.1
        victim = rng.randrange(1, ROGUE) if rng.random() < 0.25 else None
        # A client that stays away from a round that needs it would only cost a timeout.
        restarts = min_clients + bool(breach) >= len(CLIENTS) or rng.random() < 0.6
        seed, delay = rng.getrandbits(32), rng.expovariate(5)
        return cls(str(number), seed, min_clients, breach, has_floats, victim, delay, restarts)

    def input(self, client: int) -> NDArray[Any]:
        length, dtype = (RANGED_LENGTH, "f4") if self.has_floats else (50, "i8")
        values = np.random.default_rng([self.seed, client]).integers(-1000, 1000, length)
        return values.astype(dtype)

    def is_right(self, value: NDArray[Any], contributors: list[int]) -> bool:
        total = np.sum([self.input(client) for client in contributors], axis=0)
        if len(contributors) < self.min_clients:
            return False
        if self.has_floats:
            return np.allclose(value, total / len(contributors), rtol=0, atol=1e-3)
        return np.array_equal(value, total)

    def culprits(self) -> set[int]:
        """The clients that broke a rule or stayed away."""
        gone = {self.victim} if self.victim and not self.restarts else set()
        return gone | ({ROGUE} if self.breach else set())

    def kind(self) -> str:
        if self.breach:
            return str(self.breach.__name__)
        if self.victim:
            return "a client restarts" if self.restarts else "a client dies"
        return "sound clients"


@dataclass
class Soak:
    cluster: Any
    options: argparse.Namespace
    is_over: threading.Event = field(default_factory=threading.Event)
    #: When each server was last known to be down. It is infinite while the server is.
    last_down: dict[int, float] = field(default_factory=lambda: dict.fromkeys(SERVERS, 0.0))
    faults: Counter[str] = field(default_factory=Counter)
    #: The servers that ended without being killed.
    crashed: set[int] = field(default_factory=set)
    #: The `MEASURES` of each server that was up, twice a second.
    samples: list[dict[int, list[float]]] = field(default_factory=list)

    def serve(self, *servers: int) -> None:
        self.cluster.serve("--retention", f"{self.options.retention}s", only=servers)

    def disturb_servers(self, rng: random.Random) -> None:
        """One fault at a time: a server is killed or paused, or all of them are paused."""
        kinds = ["server killed", "server paused", "all servers paused"]
        while not self.is_over.wait(rng.uniform(1, 5)):
            [kind], seconds = rng.choices(kinds, [6, 3, 1]), rng.uniform(0.1, 3)
            self.faults[kind] += 1
            self.note_crashes()
            if kind == "server killed":
                server = rng.choice([each for each in SERVERS if each != NEVER_KILLED])
                with self.down([server]):
                    self.cluster.kill(server)
                    time.sleep(seconds)
                    self.serve(server)
            else:
                servers = [rng.choice(SERVERS)] if kind == "server paused" else [*SERVERS]
                with self.down(servers):
                    self.send(signal.SIGSTOP, servers)
                    time.sleep(seconds)
                    self.send(signal.SIGCONT, servers)

    def send(self, number: signal.Signals, servers: list[int]) -> None:
        for server in servers:
            self.cluster.processes[server].send_signal(number)

    def note_crashes(self) -> None:
        self.crashed |= {s for s in SERVERS if self.cluster.processes[s].poll() is not None}

    @contextlib.contextmanager
    def down(self, servers: list[int]) -> Iterator[None]:
        self.last_down |= dict.fromkeys(servers, float("inf"))
        yield
        self.last_down |= dict.fromkeys(servers, time.monotonic())

    def sample(self) -> None:
        while not self.is_over.wait(0.5):
            figures = {}
            for server in SERVERS:
                pid = self.cluster.processes[server].pid
                # The server may be down, or may remove a file meanwhile.
                with contextlib.suppress(OSError):
                    files = self.cluster.folder.glob(f"server-{server}.db*")
                    sizes = [file.stat().st_size / MIB for file in files]
                    handles = len(os.listdir(f"/proc/{pid}/fd"))
                    if rss := memory(pid, "VmRSS"):
                        figures[server] = [rss, handles, len(sizes), sum(sizes)]
            self.samples.append(figures)

    def start(self, round_: Round, client: int) -> Any:
        command, *flags = ["mean", "--weight=1"] if round_.has_floats else ["sum"]
        flags += [f"--min-clients={round_.min_clients}", f"--grace={self.options.grace}"]
        flags += [f"--timeout={self.options.timeout}"]
        return self.cluster.start(client, command, round_.name, round_.input(client), *flags)

    def play(self, round_: Round) -> str:
        """Runs one round, and returns the worst of its clients' `OUTCOMES`."""
        started = time.monotonic()
        with contextlib.ExitStack() as stack:
            if round_.breach:
                own = (ROGUE, round_.name, round_.input(ROGUE), round_.min_clients)
                stack.enter_context(RogueClient(round_.breach, self.cluster, *own))
            honest = [client for client in CLIENTS if client != ROGUE or not round_.breach]
            jobs = {client: self.start(round_, client) for client in honest}
            if round_.victim:
                self.kill_victim(round_, round_.victim, jobs)
            ends = {client: self.judge(round_, job, started) for client, job in jobs.items()}
        if len({job.out.read_bytes() for job in jobs.values() if not job.process.returncode}) > 1:
            ends[0] = WRONG_SUM, "the clients' results differ"
        client, (outcome, detail) = min(ends.items(), key=lambda end: OUTCOMES.index(end[1][0]))
        if outcome in (*FAILURES, "timeout"):
            print(f"{outcome} at client-{client} in {round_}\n{detail}\n", file=sys.stderr)
        return outcome

    def kill_victim(self, round_: Round, victim: int, jobs: dict[int, Any]) -> None:
        time.sleep(round_.kill_after)
        (process := jobs[victim].process).kill()
        if process.wait() != -signal.SIGKILL:
            return
        self.faults["client killed"] += 1
        process.communicate()
        del jobs[victim]
        if round_.restarts:
            jobs[victim] = job = self.start(round_, victim)
            # It may have been killed between the end of its round and its exit.
            if job.process.wait() and "that the round has ended" in job.process.communicate()[1]:
                timeout = f"--timeout={self.options.timeout}"
                jobs[victim] = self.cluster.start(victim, "fetch", round_.name, None, timeout)

    def judge(self, round_: Round, job: Any, started: float) -> tuple[str, str]:
        """One client's outcome, and its stderr."""
        stdout, stderr = job.process.communicate(timeout=self.options.timeout + 60)
        if job.process.returncode not in (0, 1) or "panicked" in stderr:
            return CRASH, stderr
        if job.process.returncode == 0:
            contributors = numbers(json.loads(stdout)["contributors"])
            if not round_.is_right(np.load(job.out), contributors):
                return WRONG_SUM, stdout + stderr
            return "sum of all" if contributors == [*CLIENTS] else "sum without some", stderr
        if not round_.culprits():
            return LOST, stderr
        named = blame_in(stderr)
        if not named or not any(named):
            return UNNAMED, stderr
        is_fair = (
            round_.culprits() & set(named.clients)
            or (named.any_member and round_.breach)
            or any(self.last_down[server] > started for server in named.servers)
        )
        return INNOCENT if not is_fair else "timeout" if "timed out" in stderr else "error", stderr

    def print_resources(self) -> None:
        """The medians of the second quarter and of the last. The first is for filling up."""
        print(f"\n{'second / last quarter':<24}" + "".join(f"{each:>18}" for each in MEASURES))
        quarter = len(self.samples) // 4
        for server in SERVERS if quarter else ():
            medians = []
            for samples in (self.samples[quarter : 2 * quarter], self.samples[-quarter:]):
                rows = [figures[server] for figures in samples if server in figures] or [[0] * 4]
                medians.append([statistics.median(column) for column in zip(*rows, strict=True)])
            cells = (f"{early:.1f} / {late:.1f}" for early, late in zip(*medians, strict=True))
            label = f"server-{server}" + ", never killed" * (server == NEVER_KILLED)
            print(f"{label:<24}" + "".join(f"{cell:>18}" for cell in cells))


def print_outcomes(rounds: list[Round], outcomes: list[str]) -> None:
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for round_, outcome in zip(rounds, outcomes, strict=True):
        counts[round_.kind()][outcome] += 1
    for kind, count in [*sorted(counts.items()), ("all rounds", Counter(outcomes))]:
        print(f"{kind:<24}" + ", ".join(f"{count[o]} {o}" for o in OUTCOMES if count[o]))


def run(options: argparse.Namespace, folder: Path) -> bool:
    """True if no round has failed the run."""
    rng = random.Random(options.seed)
    rounds = [Round.draw(rng, number) for number in range(options.rounds)]
    os.environ["VEILSUM_STATE_DIR"] = str(folder / "state")
    sizes = (len(CLIENTS), len(SERVERS))
    with Cluster(folder / "federation", *sizes, binary=options.binary) as cluster:
        soak, started = Soak(cluster, options), time.monotonic()
        soak.serve(*SERVERS)
        with ThreadPoolExecutor(2) as helpers, ThreadPoolExecutor(options.at_once) as players:
            jobs = [helpers.submit(soak.disturb_servers, rng), helpers.submit(soak.sample)]
            try:
                outcomes = list(players.map(soak.play, rounds))
            finally:
                soak.is_over.set()
        for job in jobs:
            job.result()
        soak.note_crashes()
    faults = ", ".join(f"{count} {kind}" for kind, count in sorted(soak.faults.items()))
    print(f"{len(rounds)} rounds in {time.monotonic() - started:.0f} s. Faults: {faults}\n")
    print_outcomes(rounds, outcomes)
    soak.print_resources()
    for server in sorted(soak.crashed):
        print(f"{CRASH} of server-{server}")
    return not soak.crashed and not set(outcomes) & set(FAILURES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/veilsum", type=os.path.abspath)
    parser.add_argument("--rounds", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--at-once", type=int, default=8, help="rounds that run at a time")
    parser.add_argument("--grace", type=float, default=1, help="seconds")
    parser.add_argument("--timeout", type=int, default=25, help="seconds")
    parser.add_argument("--retention", type=int, default=40, help="seconds; above the timeout")
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(0 if run(parser.parse_args(), Path(folder)) else 1)


if __name__ == "__main__":
    main()
