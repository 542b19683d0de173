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
    def authorization(self):
        return re.search(rb"(?i)authorization: [^\r]*", self.head)[0].decode()

    @property
    def client(self):
        claims = re.search(rb"Bearer [^.]+\.([^.]+)", self.head)[1]
        return json.loads(base64.urlsafe_b64decode(claims + b"=="))["sub"]


def messages_in(body):
    """The heads and the bodies in a batch, or in its answer."""
    while body:
        line, _, body = body.partition(b"\n")
        head = json.loads(line)
        yield head, body[: head["length"]]
        body = body[head["length"] :]


def _packed(message, **head):
    media_type = re.search(rb"(?i)content-type: ([^\r]*)", message.head)
    head |= {"type": media_type[1].decode()} if media_type else {}
    return json.dumps(head | {"length": len(message.body)}).encode() + b"\n" + message.body


def _with_body(first_line, head, body, *headers):
    """A message with the media type and the length that its `head` in a batch gives."""
    headers += (f"content-type: {head['type']}",) if "type" in head else ()
    lines = [first_line, *headers, f"content-length: {len(body)}", "", ""]
    return Message("\r\n".join(lines).encode(), body)


def requests_in(request):
    """The requests in a batch as they would be by themselves, or else `request` itself."""
    if not request.path.endswith("/v1/batch"):
        return [request]
    return [
        _with_body(f"{head['method']} {head['path']} HTTP/1.1", head, body, request.authorization)
        for head, body in messages_in(request.body)
    ]


def _falls_short(request, answer):
    wanted = re.search(r"want=(\d+)&kind=([a-z-]+)", request.path)
    return wanted and answer.body.count(b'"kind":"%b"' % wanted[2].encode()) < int(wanted[1])


async def _one_by_one(batch, hook, forward):
    """Gives each request of a batch to `hook`. It still reaches the server in a batch."""
    octets = {"type": "application/octet-stream"}

    async def forward_one(request):
        body = _packed(request, method=request.head.split()[0].decode(), path=request.path)
        line = f"POST {batch.path} HTTP/1.1"
        whole = await forward(_with_body(line, octets, body, "host: proxy", batch.authorization))
        if not whole.ok:
            return whole
        [(head, body)] = messages_in(whole.body)
        return _with_body(f"HTTP/1.1 {head['status']} X", head, body, "x-request-id: 1")

    packed = b""
    for request in requests_in(batch):
        answer = await hook(request, forward_one)
        # A proxy's own page takes the place of the whole answer.
        if b"text/html" in answer.head or not (answer.ok or b"urn:veilsum:" in answer.body):
            return answer
        packed += _packed(answer, status=int(answer.head.split()[1]))
        if not answer.ok or _falls_short(request, answer):
            break
    return _with_body("HTTP/1.1 200 OK", octets, packed, "x-request-id: 1")


async def _read(stream):
    head = await stream.readuntil(b"\r\n\r\n")
    length = re.search(rb"(?i)content-length: (\d+)", head)
    return Message(head, await stream.readexactly(int(length[1]) if length else 0))


async def never():
    await asyncio.Event().wait()


class Proxy:
    """`hook(request, forward)` returns the answer. With `trickles(request)`, it goes out slowly.

    Both see the requests of a batch one by one, unless `opens_batches` is false.
    """

    def __init__(self, port, hook, trickles=lambda request: False, opens_batches=True):
        self._port, self._hook, self._trickles = port, hook, trickles
        self._opens_batches = opens_batches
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
                    requests = requests_in(request) if self._opens_batches else [request]
                    if requests == [request]:
                        answer = await self._hook(request, forward)
                    else:
                        answer = await _one_by_one(request, self._hook, forward)
                    data = answer.head + answer.body
                    while data and any(map(self._trickles, requests)):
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
