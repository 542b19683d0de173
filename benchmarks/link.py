"""One client behind a long, narrow link, in a round with others on loopback. Also counts its bytes.

The link is a relay. It delays and paces all of that client's connections, and adds a round trip
to each new one; it loses nothing and has no slow start.
"""

import argparse
import asyncio
import contextlib
import json
import os
import time
from dataclasses import dataclass

from parties import BASE_PORT, Federation, federation

RELAY_PORT = BASE_PORT + 100
#: What a router on the way would hold.
BUFFER_SECONDS = 0.02


@dataclass
class Direction:
    bytes_a_second: float
    delay: float
    carried: int = 0
    free_at: float = 0.0

    async def carry(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        on_the_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def deliver() -> None:
            while (packet := await on_the_way.get())[1]:
                await asyncio.sleep(packet[0] - time.monotonic())
                sink.write(packet[1])
            sink.close()

        delivery = asyncio.create_task(deliver())
        with contextlib.suppress(ConnectionError):
            while data := await source.read(1 << 16):
                self.carried += len(data)
                self.free_at = max(self.free_at, time.monotonic()) + len(data) / self.bytes_a_second
                on_the_way.put_nowait((self.free_at + self.delay, data))
                await asyncio.sleep(self.free_at - BUFFER_SECONDS - time.monotonic())
        on_the_way.put_nowait((0, b""))
        await delivery


async def time_round(parties: Federation, up: Direction, down: Direction) -> float:
    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await asyncio.sleep(up.delay + down.delay)
        port = writer.get_extra_info("sockname")[1] - RELAY_PORT + BASE_PORT
        server_reader, server_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(up.carry(reader, server_writer), down.carry(server_reader, writer))

    text = (parties.folder / "federation.toml").read_text()
    async with contextlib.AsyncExitStack() as stack:
        for number in range(len(parties.servers)):
            text = text.replace(f":{BASE_PORT + number}", f":{RELAY_PORT + number}")
            listener = await asyncio.start_server(relay, "127.0.0.1", RELAY_PORT + number)
            await stack.enter_async_context(listener)
        (parties.folder / "far.toml").write_text(text)
        seconds = await asyncio.to_thread(parties.time_round, "far.toml")
        await asyncio.sleep(0.5)
        return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", default="target/release/veilsum", type=os.path.abspath)
    parser.add_argument("--clients", type=int, default=10)
    parser.add_argument("--servers", type=int, default=6)
    parser.add_argument("--length", type=int, default=11_000_000)
    parser.add_argument("--megabits", type=float, default=100, help="a second, each way")
    parser.add_argument("--round-trip", type=float, default=0.05, help="in seconds")
    parser.add_argument("--repeat", type=int, default=3)
    arguments = parser.parse_args()
    rate = arguments.megabits * 1e6 / 8
    with federation(arguments.binary, arguments.clients, arguments.servers) as parties:
        parties.save_inputs(arguments.length)
        for _ in range(arguments.repeat):
            up, down = (Direction(rate, arguments.round_trip / 2) for _ in range(2))
            seconds = asyncio.run(time_round(parties, up, down))
            needed = (up.carried + down.carried) / rate
            figures = {
                "seconds": seconds,
                "its_bytes_need": needed,
                "ratio": seconds / needed,
                "bytes_a_value_up": up.carried / arguments.length,
                "bytes_a_value_down": down.carried / arguments.length,
            }
            print(json.dumps({key: round(value, 3) for key, value in figures.items()}), flush=True)
        assert parties.error() < 1e-6


if __name__ == "__main__":
    main()
