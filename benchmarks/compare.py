"""Times veilsum and Flower's SecAgg+ in turn on this machine, and draws the result."""

import argparse
import json
import statistics
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure

Times = dict[str, dict[str, float]]

CASES = {
    "10 clients x 11M values": ["--clients=10", "--length=11000000"],
    "50 x 1M, 5 dropped": ["--clients=50", "--length=1000000", "--dropped=5"],
}


def measure(binary: str, flags: list[str], repeat: int) -> Times:
    """Medians by contender and measure. Contenders alternate, so that noise falls on all alike."""
    flower = [sys.executable, str(Path(__file__).with_name("flower_peer.py")), *flags]
    ours = [binary, "bench", "--json", "--repeat=1", "--colluding-servers=2", *flags]
    commands = {"Flower": flower, "veilsum m61": ours, "veilsum m31": [*ours, "--field=m31"]}
    if "--dropped=5" in flags:
        commands["Flower, sparse graph of 21"] = [*flower, "--shares=21"]
    runs: dict[str, list[dict[str, float]]] = {name: [] for name in commands}
    for _ in range(repeat):
        for name, command in commands.items():
            runs[name].append(json.loads(subprocess.check_output(command)))
            print(name, runs[name][-1], file=sys.stderr, flush=True)
    return {
        name: {key: statistics.median(run[key] for run in each) for key in each[0]}
        for name, each in runs.items()
    }


def draw(results: dict[str, Times], path: str) -> None:
    figure = Figure(figsize=(9, 2.6), layout="constrained")
    for axes, (case, times) in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True
    ):
        names = sorted(times, reverse=True)
        colours = ["#0072b2" if name.startswith("veilsum") else "#999999" for name in names]
        axes.bar_label(
            axes.barh(names, [times[name]["round"] for name in names], color=colours), fmt=" %.1f"
        )
        axes.set(title=case, xlabel="seconds for a round")
        axes.margins(x=0.2)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/veilsum")
    parser.add_argument("--repeat", type=int, nargs=2, default=[3, 3], help="runs of each case")
    parser.add_argument("--plot", default="docs/benchmarks.svg")
    arguments = parser.parse_args()
    cases = zip(CASES.items(), arguments.repeat, strict=True)
    results = {case: measure(arguments.binary, flags, repeat) for (case, flags), repeat in cases}
    print(json.dumps(results, indent=1))
    draw(results, arguments.plot)


if __name__ == "__main__":
    main()
