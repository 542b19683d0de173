"""A relay between some clients and the servers, which delays, paces and counts their bytes.

It adds a round trip to each new connection. It loses nothing and has no slow start.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

from parties import BASE_PORT, Federation

#: What a router on the way would hold.
BUFFER_SECONDS = 0.02


@dataclass
class Direction:
    bytes_a_second: float = math.inf
    delay: float = 0.0
    #: Sees each packet first, and may hold it back.
    lets_pass: Callable[[bytes], bool] = bool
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
            while (data := await source.read(1 << 16)) and self.lets_pass(data):
                self.carried += len(data)
                self.free_at = max(self.free_at, time.monotonic()) + len(data) / self.bytes_a_second
                on_the_way.put_nowait((self.free_at + self.delay, data))
                await asyncio.sleep(self.free_at - BUFFER_SECONDS - time.monotonic())
        on_the_way.put_nowait((0, b""))
        await delivery


@contextlib.asynccontextmanager
async def relayed(
    parties: Federation, up: Direction, down: Direction, base_port: int = BASE_PORT + 100
) -> AsyncIterator[str]:
    """Gives a federation file that leads through the relay."""

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await asyncio.sleep(up.delay + down.delay)
        port = writer.get_extra_info("sockname")[1] - base_port + parties.base_port
        server_reader, server_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(up.carry(reader, server_writer), down.carry(server_reader, writer))

    text, file = (parties.folder / "federation.toml").read_text(), f"via-{base_port}.toml"
    async with contextlib.AsyncExitStack() as stack:
        for number in range(len(parties.servers)):
            text = text.replace(f":{parties.base_port + number}", f":{base_port + number}")
            listener = await asyncio.start_server(relay, "127.0.0.1", base_port + number)
            await stack.enter_async_context(listener)
        (parties.folder / file).write_text(text)
        yield file
        await asyncio.sleep(0.5)
