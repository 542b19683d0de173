"""An HTTP proxy in front of one server, to watch or spoil what crosses the socket."""

import asyncio
import base64
import contextlib
import json
import re
import threading
from dataclasses import dataclass


@dataclass
class Message:
    head: bytes
    body: bytes

    @property
    def path(self):
        return self.head.split()[1].decode()

    @property
    def ok(self):
        return self.head.split()[1].startswith(b"2")

    @property
    def client(self):
        claims = re.search(rb"Bearer [^.]+\.([^.]+)", self.head)[1]
        return json.loads(base64.urlsafe_b64decode(claims + b"=="))["sub"]


async def _read(stream):
    head = await stream.readuntil(b"\r\n\r\n")
    length = re.search(rb"(?i)content-length: (\d+)", head)
    return Message(head, await stream.readexactly(int(length[1]) if length else 0))


async def never():
    await asyncio.Event().wait()


class Proxy:
    """`hook(request, forward)` returns the answer. With `trickles(request)`, it goes out slowly."""

    def __init__(self, port, hook, trickles=lambda request: False):
        self._port, self._hook, self._trickles = port, hook, trickles
        self._relays = set()

    def __enter__(self):
        ready = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=(self._serve(ready),))
        self._thread.start()
        ready.wait()
        return self.url

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()

    async def _serve(self, ready):
        self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
        server = await asyncio.start_server(self._relay, "127.0.0.1", 0, backlog=2048)
        self.url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        ready.set()
        await self._stop.wait()
        server.close()

    async def _relay(self, reader, writer):
        # The event loop holds its tasks only weakly.
        self._relays.add(asyncio.current_task())
        endings = (OSError, asyncio.IncompleteReadError, asyncio.CancelledError)
        with contextlib.suppress(*endings), contextlib.closing(writer):
            upstream, onward = await asyncio.open_connection("127.0.0.1", self._port)

            async def forward(request):
                onward.write(request.head + request.body)
                return await _read(upstream)

            with contextlib.closing(onward):
                while True:
                    request = await _read(reader)
                    answer = await self._hook(request, forward)
                    data = answer.head + answer.body
                    while data and self._trickles(request):
                        writer.write(data[:1])
                        data = data[1:]
                        await writer.drain()
                        await asyncio.sleep(0.5)
                    writer.write(data)
                    await writer.drain()


def hooked(cluster, hooks, dead=()):
    """A federation file that leads to each server in `hooks` through a proxy with that hook."""
    via = {s: cluster.enter_context(Proxy(cluster.ports[s], hook)) for s, hook in hooks.items()}
    return cluster.view(dead, via)


def holding(cluster, text, until):
    """A federation file with which no request that has `text` reaches a server `until` it may."""

    async def hold(request, forward):
        while text.encode() in request.head + request.body and not until():
            await asyncio.sleep(0.05)
        return await forward(request)

    return hooked(cluster, dict.fromkeys(cluster.ports, hold))
