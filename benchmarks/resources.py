"""Memory, open files and disk of real veilsum processes, and how a round's time grows."""

import argparse
import asyncio
import contextlib
import json
import os
import resource
import statistics
import subprocess
import time
from collections import Counter
from collections.abc import Iterable

import numpy as np
import tomllib
from safetensors.numpy import load_file, save_file

from heavy_specs import Member, shapes
from parties import BASE_PORT, MIB, Federation, federation, memory, peak_memory


def peak_of_clients(parties: Federation, in_python: bool, flags: list[str]) -> float:
    parties.begin_round()
    clients = [parties.start(n, in_python=in_python, flags=flags) for n in parties.clients]
    peak = peak_memory(clients)
    assert not any(client.returncode for client in clients) and parties.error() < 1e-6
    return peak


def disk(parties: Federation) -> float:
    return round(sum(file.stat().st_size for file in parties.folder.glob("server-1.db*")) / MIB, 1)


def peaks(binary: str, clients: int, servers: int, in_python: bool) -> None:
    length = 200_000_000
    for flags in [[], ["--inplace" if in_python else "--since=start.npy"]]:
        with federation(binary, clients, servers) as parties:
            parties.save_inputs(length, with_start="--since=start.npy" in flags)
            figures = {
                "flags": flags,
                "input_mib": round(4 * length / MIB),
                "client_peak_mib": peak_of_clients(parties, in_python, flags),
                "server_peak_mib": max(memory(server.pid, "VmHWM") for server in parties.servers),
                "server_disk_mib": disk(parties),
            }
            print(json.dumps(figures), flush=True)


def experts(binary: str, servers: int) -> None:
    """Two clients with a sharded checkpoint of 200,000 tensors, each of 1,024 values."""
    with federation(binary, 2, servers) as parties:
        names = [
            f"model.layers.{n // 3072}.mlp.experts.{n // 3 % 1024}.w{n % 3}" for n in range(200_000)
        ]
        files = {name: f"part-{at // 2000}.safetensors" for at, name in enumerate(names)}
        jobs, index = [], "model.safetensors.index.json"
        (folder := parties.folder / "model").mkdir()
        (folder / index).write_text(json.dumps({"weight_map": files}))
        for at in range(0, len(names), 2000):
            rows = np.random.default_rng(at).standard_normal((2000, 32, 32), np.float32)
            save_file(dict(zip(names[at:], rows, strict=False)), folder / files[names[at]])
        started = time.perf_counter()
        for n in parties.clients:
            command = [binary, "mean", "model", "--federation=federation.toml", "--round=experts"]
            command += [f"--key=keys/client-{n}.key", f"--out=mean-{n}", "--state-dir=state"]
            jobs.append(subprocess.Popen(command, cwd=parties.folder, stdout=subprocess.DEVNULL))
        figures = {"client_peak_mib": peak_memory(jobs), "seconds": time.perf_counter() - started}
        figures["server_peak_mib"] = max(memory(server.pid, "VmHWM") for server in parties.servers)
        last = load_file(parties.folder / "mean-1" / files[names[-1]])[names[-1]]
        assert not any(job.returncode for job in jobs) and np.abs(last - rows[-1]).max() < 1e-6
        print(json.dumps(figures))


def soak(binary: str, rounds: int) -> None:
    """Medians of each 100 rounds, since the allocator gives memory back in its own time."""
    with federation(binary, 2, 1, ["--storage-cap=20MiB", "--cache-size=16MiB"]) as parties:
        parties.save_inputs(400_000)
        server = parties.servers[0].pid

        def measure() -> tuple[float, int, float]:
            parties.time_round()
            return memory(server, "VmRSS"), len(os.listdir(f"/proc/{server}/fd")), disk(parties)

        for number in range(100, rounds + 1, 100):
            medians = map(statistics.median_low, zip(*(measure() for _ in range(100)), strict=True))
            figures = zip(["memory_mib", "open_files", "disk_mib"], medians, strict=True)
            print(json.dumps({"round": number, **dict(figures)}), flush=True)


def heavy_specs(binary: str, connections: int, seconds: float) -> None:
    """Peaks so far, while client-3 sends heavy specs and the other two run rounds back to back."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with federation(binary, 3, 1) as parties:
        server, key = parties.servers[0].pid, parties.folder / "keys/client-3.key"
        mint = [
            binary,
            "token",
            "--federation=federation.toml",
            f"--key={key}",
            "--server=server-1",
        ]
        token = subprocess.check_output(mint, cwd=parties.folder, text=True).strip()
        member = Member(BASE_PORT, token, [f"client-{client}" for client in parties.clients])
        parties.clients = range(1, 3)
        parties.save_inputs(1_000_000)

        name = tomllib.loads((parties.folder / "federation.toml").read_text())["id"]
        for shape, value in [("none", "0"), *shapes().items()]:
            parties.begin_round()
            member.declare("client-3", key, name, str(parties.rounds), value)
            client, peak = parties.start(1, flags=["--timeout=3"], is_quiet=True), 0.0
            while client.poll() is None:
                peak = max(peak, memory(client.pid, "VmHWM"))
                time.sleep(0.01)
            print(json.dumps({"shown": shape, "client_peak_mib": peak}), flush=True)

        async def rounds_during(requests: Iterable[tuple[bytes, bytes]]) -> dict[str, object]:
            times, end = list[float](), time.monotonic() + seconds

            def run_rounds() -> None:
                while time.monotonic() < end:
                    times.append(parties.time_round(flags=["--cohort=client-1,client-2"]))
                    assert parties.error() < 1e-6

            def is_over(_: Counter[int]) -> bool:
                # A build that does not bound its memory must not take the machine's.
                return honest.done() or memory(server, "VmHWM") > 1024

            honest = asyncio.create_task(asyncio.to_thread(run_rounds))
            statuses = await member.flood(requests, connections, is_over)
            await honest
            return {"statuses": statuses, "rounds": len(times), "slowest": round(max(times), 2)}

        for kind, requests in member.floods():
            figures = asyncio.run(rounds_during(requests))
            figures["server_peak_mib"] = memory(server, "VmHWM")
            print(json.dumps({"specs": kind} | figures), flush=True)


def postgres(binary: str, cap_mib: int) -> None:
    """Peaks over 60 rounds of 42 MiB, back to back. Run it under `scripts/with-postgres`."""
    url = f"{os.environ['VEILSUM_TEST_POSTGRES']}/postgres"
    sizes = "SELECT pg_database_size('postgres'), sum(size) FROM pg_ls_waldir()"
    with federation(binary, 10, 1, [f"--database={url}", f"--storage-cap={cap_mib}MiB"]) as parties:
        parties.save_inputs(1_100_000)
        peaks = [0, 0]
        for _ in range(60):
            parties.time_round()
            now = subprocess.check_output(["psql", "-XAtc", sizes, url]).split(b"|")
            peaks = [max(peak, round(int(n) / MIB)) for peak, n in zip(peaks, now, strict=True)]
        print(json.dumps({"cap_mib": cap_mib, "tables_mib": peaks[0], "log_mib": peaks[1]}))


def lengths(binary: str, clients: int, servers: int) -> None:
    """The two lengths take turns, so that noise falls on both alike."""
    runs: dict[int, list[float]] = {20_000_000: [], 200_000_000: []}
    for length in list(runs) * 3:
        with federation(binary, clients, servers) as parties:
            parties.save_inputs(length)
            runs[length].append(round(parties.time_round(), 2))
    short, long = map(statistics.median, runs.values())
    print(json.dumps({"seconds": runs, "ratio": round(long / short, 1)}))


def small_rounds(binaries: list[str]) -> None:
    """Each build on its own defaults. They take turns, so that noise falls on all alike."""
    with contextlib.ExitStack() as stack:
        contenders = [
            stack.enter_context(federation(binary, 10, base_port=14101 + 10 * turn))
            for turn, binary in enumerate(binaries)
        ]
        for parties in contenders:
            parties.save_inputs(1000)
        runs = [[parties.time_round() for parties in contenders] for _ in range(31)]
        medians = (round(statistics.median(each), 3) for each in zip(*runs, strict=True))
        print(json.dumps(dict(zip(binaries, medians, strict=True))))


def cost_of(flags: list[str], binary: str, servers: int, is_weighted: bool, repeat: int) -> None:
    """Rounds with and without these flags. Each kind goes first as often as the other."""
    kinds = {"without": [], "with": flags}
    runs: dict[str, list[float]] = {kind: [] for kind in kinds}
    for kind in ["without", "with", "with", "without"] * repeat:
        with federation(binary, 10, servers) as parties:
            parties.is_weighted = is_weighted
            parties.save_inputs(11_000_000, with_start="--since=start.npy" in flags)
            runs[kind].append(parties.time_round(flags=kinds[kind]))
            assert "--dp-clip=1" in flags or parties.error() < 1e-6
    for kind, each in runs.items():
        figures = {"median": statistics.median(each), "least": min(each), "most": max(each)}
        print(json.dumps({"kind": kind} | {key: round(n, 2) for key, n in figures.items()}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    cases = ["memory", "python-memory", "soak", "postgres", "lengths", "small", "specs"]
    parser.add_argument("case", choices=[*cases, "noise", "dequantise", "since", "experts"])
    parser.add_argument("--binary", default="target/release/veilsum", type=os.path.abspath)
    parser.add_argument("--clients", type=int, default=2, help="for memory and lengths")
    parser.add_argument("--servers", type=int, default=6, help="for memory, lengths and costs")
    parser.add_argument("--beside", nargs="*", default=[], type=os.path.abspath, help="for small")
    parser.add_argument("--rounds", type=int, default=1000, help="for soak")
    parser.add_argument("--cap-mib", type=int, default=100, help="for postgres")
    parser.add_argument("--connections", type=int, default=2000, help="for specs")
    parser.add_argument("--seconds", type=float, default=20, help="of each flood, for specs")
    arguments = parser.parse_args()
    if arguments.case == "soak":
        soak(arguments.binary, arguments.rounds)
    elif arguments.case == "specs":
        heavy_specs(arguments.binary, arguments.connections, arguments.seconds)
    elif arguments.case == "postgres":
        postgres(arguments.binary, arguments.cap_mib)
    elif arguments.case == "noise":
        # Differential privacy takes no weights.
        cost_of(["--dp-clip=1", "--dp-noise=1"], arguments.binary, arguments.servers, False, 3)
    elif arguments.case == "dequantise":
        cost_of(["--dequantise"], arguments.binary, arguments.servers, True, 8)
    elif arguments.case == "since":
        flags = ["--since=start.npy", "--max-norm=1000"]
        cost_of(flags, arguments.binary, arguments.servers, True, 8)
    elif arguments.case == "lengths":
        lengths(arguments.binary, arguments.clients, arguments.servers)
    elif arguments.case == "experts":
        experts(arguments.binary, arguments.servers)
    elif arguments.case == "small":
        small_rounds([arguments.binary, *arguments.beside])
    else:
        in_python = arguments.case == "python-memory"
        peaks(arguments.binary, arguments.clients, arguments.servers, in_python)


if __name__ == "__main__":
    main()
