"""A member that sends the specs which cost the most memory, to a server of its own on loopback."""

import asyncio
import base64
import contextlib
import hmac
import itertools
import json
import socket
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import httpx
from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

NAMES = uuid.UUID("b1f0c3de-6a57-4e0b-9d3c-5e11a5c0de01")
SPEC = '{"field":"m31","shard_length":2,"clients":[%s],"details":{"a":%s}}'


def repeated(item: str, size: int = 1_000_000) -> str:
    return ",".join([item] * (size // (len(item) + 1)))


def shapes() -> dict[str, str]:
    """JSON values of about 1 MB each."""
    return {
        "small objects": "[" + repeated('{"":0}') + "]",
        "deep arrays": "[" + repeated("[" * 13 + "]" * 13) + "]",
        "unsorted keys": "{" + ",".join(f'"{n:x}":0' for n in range(105_000, 0, -1)) + "}",
        "one key": "{" + repeated('"":0') + "}",
        # The canonical form writes each of these out in full.
        "numbers": "[" + repeated("1e15") + "]",
    }


@dataclass
class Member:
    """The holder of `token`, whose specs are for `cohort`."""

    port: int
    token: str
    cohort: list[str]

    def request(self, method: str, path: str, body: bytes = b"") -> tuple[bytes, bytes]:
        head = f"{method} {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {self.token}\r\n"
        return f"{head}Content-Length: {len(body)}\r\n\r\n".encode(), body

    def call(self, method: str, path: str, body: bytes | str = b"") -> httpx.Response:
        url, headers = (
            f"http://127.0.0.1:{self.port}{path}",
            {"Authorization": f"Bearer {self.token}"},
        )
        return httpx.request(
            method, url, headers=headers, content=body, timeout=120, trust_env=False
        )

    def spec(self, value: str, others: str = "") -> bytes:
        return (SPEC % (json.dumps(self.cohort)[1:-1] + others, value)).encode()

    def declare(self, sender: str, key: Path, federation: str, name: str, value: str) -> None:
        """Declares a spec under a round's name, where the other clients will find it."""
        name_id = uuid.uuid5(NAMES, f"{federation}/{name}")
        spec: dict[str, object] = {"protocol": 2, "name": str(name_id), "field": "m31"}
        spec |= {"shard_length": 2, "clients": self.cohort, "details": {"a": json.loads(value)}}
        text = json.dumps(spec, sort_keys=True, separators=(",", ":")).encode()
        round_id = uuid.uuid5(name_id, blake3(text).hexdigest())
        short = text.replace(b"1000000000000000.0", b"1e15")
        self.call("PUT", f"/v1/rounds/{round_id}", short).raise_for_status()

        seed = base64.urlsafe_b64decode(key.read_text().split("KEY-1-")[1].strip() + "=")
        secret = hmac.digest(hmac.digest(b"", seed, "sha256"), b"veilsum/1 signing key\1", "sha256")
        body = (1).to_bytes(4, "big") + round_id.bytes
        message = f"veilsum/2 declared {sender}\n".encode()
        message += blake3(b"veilsum/2 round" + name_id.bytes).digest() + blake3(body).digest()
        signed = {
            "body": body,
            "signature": Ed25519PrivateKey.from_private_bytes(secret).sign(message),
        }
        record = {key: base64.b64encode(data).decode() for key, data in signed.items()}
        record |= {"kind": "declared", "sender": sender}
        records = json.dumps({"records": [record]})
        self.call("POST", f"/v1/rounds/{round_id}/records", records).raise_for_status()

    def floods(self) -> Iterator[tuple[str, Iterable[tuple[bytes, bytes]]]]:
        """Kinds of flood, each with endless requests."""

        def new() -> str:
            return f"/v1/rounds/{uuid.uuid4()}"

        specs = [self.spec(value) for value in shapes().values()]
        stored = [new() for _ in specs]
        for path, spec in zip(stored, specs, strict=True):
            self.call("PUT", path, spec).raise_for_status()
        refused = [self.spec(shapes()["small objects"], ',"stranger"')]
        refused += [self.spec("0", "," + repeated('""'))]
        names = ('{"kind":"join","senders":[' + repeated('"a"') + "]}").encode()

        def heavy() -> Iterator[tuple[bytes, bytes]]:
            for turn, spec in enumerate(itertools.cycle(specs)):
                yield self.request("PUT", new(), spec)
                yield self.request("PUT", stored[(turn + 1) % len(stored)], spec)
                yield self.request("PUT", new(), refused[turn % 2])
                yield self.request("POST", f"{stored[0]}/records/lookup", names)

        yield "accepted, differing and refused", heavy()
        head, body = self.request("PUT", new(), specs[0])
        yield "never finished", itertools.repeat((head, body[:-1]))
        yield "never read", itertools.repeat(self.request("GET", stored[-1]))
        padded = self.request("PUT", new(), b" " * 150_000 + self.spec("0"))
        yield "idle afterwards", itertools.repeat(padded)
        yield "long heads", itertools.repeat((b"GET /readyz HTTP/1.1\r\nX: ", b"x" * 60_000))

    async def flood(
        self,
        requests: Iterable[tuple[bytes, bytes]],
        connections: int,
        is_over: Callable[[Counter[int]], bool],
    ) -> Counter[int]:
        """Sends one request on each connection, and holds them all until it `is_over`.

        Returns how often each status came. It reads nothing else of the answers.
        """
        statuses: Counter[int] = Counter()
        loop = asyncio.get_running_loop()

        async def send(link: socket.socket, request: tuple[bytes, bytes]) -> None:
            with contextlib.suppress(OSError):
                await loop.sock_connect(link, ("127.0.0.1", self.port))
                for piece in request:
                    await loop.sock_sendall(link, piece)
                if line := await loop.sock_recv(link, 12):
                    statuses[int(line[9:])] += 1

        with sockets(connections) as links:
            tasks = [
                asyncio.create_task(send(*each)) for each in zip(links, requests, strict=False)
            ]
            while not is_over(statuses):
                await asyncio.sleep(0.02)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        return statuses


@contextlib.contextmanager
def sockets(count: int) -> Iterator[list[socket.socket]]:
    """Their buffers are small, so that the system's do not take in what the server should hold."""
    with contextlib.ExitStack() as stack:
        links = [stack.enter_context(socket.socket()) for _ in range(count)]
        for link in links:
            link.setblocking(False)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 16)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 12)
        yield links
