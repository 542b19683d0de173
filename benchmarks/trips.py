"""Counts the trips across the network that a round takes, one after another.

Five Python clients that have run a round before take a weighted mean through the relay. The count
is the time that an added round-trip delay costs, divided by that delay.
"""

import argparse
import asyncio
import json
import os
import statistics
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import veilsum
from parties import BASE_PORT, Federation, federation
from relay import Direction, relayed

CLIENTS = 5
#: The values, the servers and the fewest contributors of each round.
ROUNDS = [(1000, 1, 5), (100_000, 1, 5), (100_000, 4, 5), (100_000, 1, 4)]


def time_rounds(
    parties: Federation, file: str, values: int, min_clients: int, arguments: argparse.Namespace
) -> float:
    """The median time of the rounds after the first, until the last client has its result."""
    keys = [parties.folder / "keys" / f"client-{client}.key" for client in parties.clients]
    clients = [veilsum.Client(parties.folder / file, key) for key in keys]
    inputs = np.random.default_rng(0).standard_normal((CLIENTS, values), np.float32)
    weights, seconds = range(1, CLIENTS + 1), []
    plain = np.average(inputs.astype(np.float64), axis=0, weights=weights)
    with ThreadPoolExecutor(CLIENTS) as pool:
        for _ in range(1 + arguments.repeat):
            name, started = uuid.uuid4().hex, time.perf_counter()
            calls = [
                pool.submit(client.mean, data, round=name, weight=weight, min_clients=min_clients)
                for client, data, weight in zip(clients, inputs, weights, strict=True)
            ]
            results = [call.result() for call in calls]
            seconds.append(time.perf_counter() - started)
            assert all(np.abs(result.value - plain).max() < 1e-6 for result in results)
            time.sleep(arguments.pause)
    return statistics.median(seconds[1:])


async def time_with_delay(
    parties: Federation, delay: float, values: int, min_clients: int, arguments: argparse.Namespace
) -> float:
    up, down = (Direction(delay=delay / 2) for _ in range(2))
    async with relayed(parties, up, down, arguments.base_port + 100) as file:
        return await asyncio.to_thread(time_rounds, parties, file, values, min_clients, arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/veilsum", type=os.path.abspath)
    parser.add_argument("--base-port", type=int, default=BASE_PORT, help="the relay is 100 above")
    parser.add_argument("--round-trip", type=float, default=0.2, help="in seconds")
    parser.add_argument("--pause", type=float, default=0.0, help="between rounds, in seconds")
    parser.add_argument("--repeat", type=int, default=5)
    arguments = parser.parse_args()
    for values, servers, min_clients in ROUNDS:
        with federation(
            arguments.binary, CLIENTS, servers, base_port=arguments.base_port
        ) as parties:
            os.environ["VEILSUM_STATE_DIR"] = str(parties.folder / "state")
            near, far = (
                asyncio.run(time_with_delay(parties, delay, values, min_clients, arguments))
                for delay in (0.0, arguments.round_trip)
            )
        figures = {
            "values": values,
            "servers": servers,
            "min_clients": min_clients,
            "seconds": round(near, 3),
            "seconds_with_delay": round(far, 3),
            "trips": round((far - near) / arguments.round_trip, 1),
        }
        print(json.dumps(figures), flush=True)


if __name__ == "__main__":
    main()
