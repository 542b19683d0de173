"""Times the calls of a pooled study, with the default guard and servers on loopback.

Each site is a process of its own that has loaded its data. A time runs from the moment that all
sites make the call until the last has its result, and each repeat is a new study.
"""

import argparse
import json
import multiprocessing
import os
import statistics
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from threading import Barrier
from typing import Any

import numpy as np
import pandas as pd

import veilsum
from parties import BASE_PORT, federation
from veilsum.stats import Study

TERMS = "age + weight + marker + sex + stage"
CALLS: dict[str, Callable[[Study, pd.DataFrame], object]] = {
    "cox": lambda study, df: study.cox(TERMS, df, duration="days", event="died"),
    "glm": lambda study, df: study.glm(f"died ~ {TERMS}", df, family="binomial"),
    "kaplan_meier": lambda study, df: study.kaplan_meier(
        df, duration="days", event="died", by="sex"
    ),
    "table_one": lambda study, df: study.table_one(df, by="sex"),
    "describe": lambda study, df: study.describe(df),
}


def patients(site: int, size: int) -> pd.DataFrame:
    rng = np.random.default_rng(site)
    age, sex, stage = (
        rng.normal(62, 10, size),
        rng.integers(2, size=size),
        rng.integers(3, size=size),
    )
    death = rng.exponential(600 * np.exp(-0.03 * (age - 62) - 0.5 * sex - 0.3 * stage))
    censoring = rng.uniform(0, 1500, size)
    table = {
        "age": age,
        "weight": rng.normal(75, 12, size),
        "marker": rng.lognormal(0, 1, size),
        "sex": np.array(["female", "male"])[sex],
        "stage": np.array(["I", "II", "III"])[stage],
        "days": np.ceil(np.minimum(death, censoring)),
        "died": (death <= censoring).astype(int),
    }
    return pd.DataFrame(table)


def take_part(
    folder: Path, site: int, size: int, runs: list[tuple[str, str]], barrier: Barrier
) -> list[tuple[float, int]]:
    """The seconds and the rounds of each run."""
    client = veilsum.Client(
        folder / "federation.toml", folder / f"keys/client-{site}.key", folder / "state"
    )
    df, found = patients(site, size), []
    for call, name in runs:
        barrier.wait(600)
        started, study = time.perf_counter(), Study(client, name)
        CALLS[call](study, df)
        seconds = time.perf_counter() - started
        barrier.wait(600)
        found.append((seconds, study.disclosed()["round"].nunique()))
    return found


def measure(
    arguments: argparse.Namespace, servers: int, sizes: list[int], calls: list[str]
) -> None:
    runs = [(call, uuid.uuid4().hex) for call in calls for _ in range(arguments.repeat)]
    with (
        federation(arguments.binary, len(sizes), servers, base_port=arguments.base_port) as parties,
        multiprocessing.Manager() as manager,
        ProcessPoolExecutor(len(sizes)) as pool,
    ):
        barrier = manager.Barrier(len(sizes))
        jobs = [
            pool.submit(take_part, parties.folder, site, size, runs, barrier)
            for site, size in enumerate(sizes, 1)
        ]
        results = np.max([job.result() for job in jobs], axis=0).reshape(len(calls), -1, 2)
    for call, result in zip(calls, results, strict=True):
        figures: dict[str, Any] = {
            "call": call,
            "sites": len(sizes),
            "servers": servers,
            "rows": sizes[0],
        }
        seconds = result[:, 0].tolist()
        figures |= {
            "seconds": round(statistics.median(seconds), 2),
            "slowest": round(max(seconds), 2),
        }
        print(json.dumps(figures | {"rounds": int(result[0, 1])}), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/veilsum", type=os.path.abspath)
    parser.add_argument("--base-port", type=int, default=BASE_PORT)
    parser.add_argument("--repeat", type=int, default=5)
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS))
    arguments = parser.parse_args()
    for servers in (6, 1):
        measure(arguments, servers, [500] * 10, arguments.calls)
    # One site is large, so that it has a core to itself.
    for rows in (100_000, 1_000_000):
        measure(arguments, 1, [rows, 500, 500], arguments.calls)


if __name__ == "__main__":
    main()
