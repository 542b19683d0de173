"""Times veilsum and Flower's SecAgg+ in turn on this machine, and draws the result."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from parties import federation

Figures = dict[str, float]
Contenders = dict[str, Callable[[], Figures]]

LENGTH = 11_000_000


def report_of(*command: str) -> Figures:
    figures: Figures = json.loads(subprocess.check_output(command))
    return figures


def in_processes(binary: str, servers: int, *flags: str) -> Figures:
    with federation(binary, 10, servers) as parties:
        parties.save_inputs(LENGTH)
        seconds = parties.time_round(flags=flags)
        written = [*parties.folder.glob("*.db*"), *parties.folder.glob("out-*")]
        disk = time_disk(sum(file.stat().st_size for file in written))
        return {"round": seconds, "error": parties.error(), "disk": disk}


def time_disk(size: int) -> float:
    """Seconds to write that many bytes to one plain file, with one sync."""
    block, started = os.urandom(1 << 20), time.perf_counter()
    with tempfile.TemporaryFile(buffering=0) as file:
        for _ in range(size // len(block)):
            file.write(block)
        os.fsync(file.fileno())
        return time.perf_counter() - started


def cases(binary: str) -> dict[str, Contenders]:
    flower = partial(report_of, sys.executable, str(Path(__file__).with_name("flower_peer.py")))
    bench = partial(report_of, binary, "bench", "--json", "--repeat=1")
    large = ["--clients=10", f"--length={LENGTH}"]
    many = ["--clients=50", "--length=1000000", "--dropped=5"]
    sparse = ["--measure=round", "--colluding-clients=5"]
    return {
        "10 clients x 11M values": {
            "Flower": partial(flower, *large),
            "veilsum, 6 servers": partial(in_processes, binary, 6),
            "veilsum, 1 server": partial(in_processes, binary, 1),
            "veilsum, 1 server, 16 bits": partial(in_processes, binary, 1, "--bits=16"),
            "one veilsum client": partial(bench, *large, "--measure=encode"),
        },
        "50 x 1M, 5 dropped": {
            "Flower": partial(flower, *many),
            "Flower, sparse graph of 21": partial(flower, *many, "--shares=21"),
            "veilsum, all pairs": partial(bench, *many, "--measure=round"),
            "veilsum, sparse masks": partial(bench, *many, *sparse),
            "veilsum, sparse, 1 server": partial(bench, *many, *sparse, "--servers=1"),
        },
    }


def measure(contenders: Contenders, repeat: int) -> dict[str, Figures]:
    """Medians by contender and measure. Contenders alternate, so that noise falls on all alike."""
    runs: dict[str, list[Figures]] = {name: [] for name in contenders}
    for _ in range(repeat):
        for name, run in contenders.items():
            runs[name].append(run())
            print(name, runs[name][-1], file=sys.stderr, flush=True)
    return {
        name: {key: statistics.median(run[key] for run in each) for key in each[0]}
        for name, each in runs.items()
    }


def draw(results: dict[str, dict[str, Figures]], path: str) -> None:
    figure = Figure(figsize=(9, 2.2), layout="constrained")
    for axes, (case, times) in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True
    ):
        names = [name for name in reversed(times) if "round" in times[name]]
        colours = ["#0072b2" if name.startswith("veilsum") else "#999999" for name in names]
        axes.bar_label(
            axes.barh(names, [times[name]["round"] for name in names], color=colours), fmt=" %.1f"
        )
        axes.set(title=case, xlabel="seconds for a round")
        axes.margins(x=0.2)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/veilsum", type=os.path.abspath)
    parser.add_argument("--repeat", type=int, nargs=2, default=[3, 1], help="runs of each case")
    parser.add_argument("--plot", default="docs/benchmarks.svg")
    arguments = parser.parse_args()
    chosen = zip(cases(arguments.binary).items(), arguments.repeat, strict=True)
    results = {case: measure(contenders, repeat) for (case, contenders), repeat in chosen if repeat}
    print(json.dumps(results, indent=1))
    draw(results, arguments.plot)


if __name__ == "__main__":
    main()
