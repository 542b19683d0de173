"""A round of many client processes, of which some die after joining. Gives one client's costs."""

import argparse
import asyncio
import contextlib
import json
import os
import statistics
import subprocess
import time

from parties import BASE_PORT, Federation, federation, memory
from relay import Direction, relayed


def await_survivors(survivors: list["subprocess.Popen[bytes]"]) -> dict[str, float]:
    """The first one's peak memory, and their median CPU time."""
    peak, seconds = 0.0, []
    while now := memory(survivors[0].pid, "VmHWM"):
        peak = now
        time.sleep(0.05)
    for client in survivors:
        _, client.returncode, usage = os.wait4(client.pid, 0)
        seconds.append(usage.ru_utime + usage.ru_stime)
    assert not any(client.returncode for client in survivors)
    return {"client_cpu_seconds": statistics.median(seconds), "client_peak_mib": peak}


async def measure(parties: Federation, dropped: int) -> dict[str, float]:
    everyone, kept = parties.clients, len(parties.clients) - dropped
    doomed: list[subprocess.Popen[bytes]] = []
    # Long enough for the last to join. It runs out once, when all wait, so it is not counted.
    grace = 2 + len(everyone) / 20
    flags = [f"--min-clients={kept}", f"--grace={grace}", "--timeout=3600"]

    def dies_at_a_shard(data: bytes) -> bool:
        if is_shard := b"/shards/" in data:
            for client in doomed:
                client.kill()
        return not is_shard

    up, down = Direction(), Direction()
    deadly = relayed(parties, Direction(lets_pass=dies_at_a_shard), Direction(), BASE_PORT + 200)
    async with relayed(parties, up, down) as counted, deadly as fatal:
        with contextlib.ExitStack() as stack:

            def start(client: int, file: str) -> "subprocess.Popen[bytes]":
                process = stack.enter_context(parties.start(client, file, flags=flags))
                stack.callback(process.kill)
                return process

            def run() -> dict[str, float]:
                doomed.extend(start(client, fatal) for client in everyone[kept:])
                files = [counted] + ["federation.toml"] * (kept - 1)
                return await_survivors(list(map(start, everyone[:kept], files)))

            started = time.perf_counter()
            figures = await asyncio.to_thread(run)
            seconds = time.perf_counter() - started - (grace if dropped else 0)
    parties.clients = everyone[:kept]
    assert parties.error() < 1e-6
    return (
        {"seconds": seconds}
        | figures
        | {
            "client_mb_up": up.carried / 1e6,
            "client_mb_down": down.carried / 1e6,
            "server_peak_mib": max(memory(server.pid, "VmHWM") for server in parties.servers),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to veilsum init.")
    parser.add_argument("--binary", default="target/release/veilsum", type=os.path.abspath)
    parser.add_argument("--clients", type=int, default=500)
    parser.add_argument("--dropped", type=int, default=25)
    parser.add_argument("--length", type=int, default=10_000)
    arguments, rest = parser.parse_known_args()
    with federation(arguments.binary, arguments.clients, init_flags=rest) as parties:
        parties.save_inputs(arguments.length)
        figures = asyncio.run(measure(parties, arguments.dropped))
        print(json.dumps({key: round(value, 2) for key, value in figures.items()}))


if __name__ == "__main__":
    main()
