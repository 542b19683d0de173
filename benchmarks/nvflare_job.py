"""The time of a FedAvg job in NVFlare's simulator, without and with veilsum's filter."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from nvflare.app_opt.pt.recipes.fedavg import FedAvgRecipe

import nvflare_training
from parties import Federation, federation
from veilsum.nvflare import SecureMean


def time_job(parties: Federation, options: argparse.Namespace, is_secure: bool) -> float:
    """Seconds from the simulator's start to its end."""
    sites = [f"client-{number}" for number in parties.clients]
    recipe = FedAvgRecipe(
        model=nvflare_training.Net(options.width),
        min_clients=len(sites),
        num_rounds=options.rounds,
        train_script=nvflare_training.__file__,
        train_args=f"--steps {options.steps} --width {options.width}",
    )
    if is_secure:
        recipe.add_client_output_filter(SecureMean())
    paths = {"federation": "federation.toml", "key": "keys/{site}.key", "state_dir": "state"}
    settings = {key: str(parties.folder / path) for key, path in paths.items()}
    with tempfile.TemporaryDirectory() as folder:
        recipe.export(folder)
        (local := Path(folder, "workspace/local")).mkdir(parents=True)
        (local / "veilsum.json").write_text(json.dumps(settings))
        command = [sys.executable, "-m", "nvflare.private.fed.app.simulator.simulator", recipe.name]
        command += ["-w", "workspace", "-c", ",".join(sites), "-t", str(len(sites))]
        # The sites share the cores, and torch's threads would only wait for each other.
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        started = time.perf_counter()
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        seconds = time.perf_counter() - started
    # The simulator can end with status 0 after a job has failed.
    if done.stdout.count(f"Aggregated {len(sites)}/{len(sites)} results") != options.rounds:
        sys.exit(f"the job failed:\n{done.stdout}{done.stderr}")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/veilsum", type=os.path.abspath)
    parser.add_argument("--sites", type=int, default=3)
    parser.add_argument("--servers", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=100, help="batches of 32 in a round")
    parser.add_argument("--width", type=int, default=24, help="channels of the first layer")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    times: dict[bool, list[float]] = {False: [], True: []}
    with federation(options.binary, options.sites, options.servers) as parties:
        for _ in range(options.repeats):
            for is_secure, seconds in times.items():
                seconds.append(time_job(parties, options, is_secure))
                print(f"{'filtered' if is_secure else 'plain':8} {seconds[-1]:6.1f} s", flush=True)
    plain, filtered = map(statistics.median, times.values())
    print(f"medians: plain {plain:.1f} s, filtered {filtered:.1f} s, ratio {filtered / plain:.2f}")


if __name__ == "__main__":
    main()
