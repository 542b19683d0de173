"""A whole federation on loopback."""

import re
import socket
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, TypeVar

from . import _native
from ._client import Client, abandoned
from ._errors import SetupError

T = TypeVar("T")


class LocalFederation:
    """Real servers on loopback, with their databases and all keys in a temporary folder.

    One process holds every secret, so this is for notebooks and tests and protects nothing.

        with veilsum.LocalFederation(clients=4) as federation:
            results = federation.run(lambda client, x: client.mean(x, round="a"), updates)

    `dead_links` maps a client's index to the indices of the servers it cannot reach.
    """

    #: `client-1` onwards.
    clients: list[Client]
    #: Holds `federation.toml` and `keys/`, which other processes can use too.
    folder: Path

    def __init__(
        self,
        clients: int = 4,
        *,
        servers: int = 6,
        stragglers: int = 1,
        colluding_servers: int = 2,
        group_size: int = 1,
        dead_links: Mapping[int, Sequence[int]] | None = None,
    ) -> None:
        dead_links = dead_links or {}
        if min(clients, servers, stragglers, colluding_servers, group_size) < 0:
            raise SetupError("the counts of clients and servers cannot be negative")
        for client, links in dead_links.items():
            if client not in range(clients) or not set(links) <= set(range(servers)):
                raise SetupError("dead_links takes indices of clients and servers, from 0")
        scheme = (servers, stragglers, colluding_servers, group_size)
        self._servers = _native.LocalFederation(clients, scheme)
        self.folder = self._servers.folder
        # Bound but not listening, so connections to it are refused.
        self._dead_end = socket.socket()
        self._dead_end.bind(("127.0.0.1", 0))
        self.clients = [self._client(index, dead_links.get(index, ())) for index in range(clients)]

    def run(self, work: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
        """Calls `work(client, *its_arguments)` for all clients at once, each in its own thread.

        Each of `arguments` has one item for each client. The first error ends the other
        clients' rounds and is raised.
        """
        columns = [list(column) for column in arguments]
        if any(len(column) != len(self.clients) for column in columns):
            raise SetupError("give one item for each client; one that drops out returns early")
        calls = list(zip(self.clients, *columns, strict=True))
        stop = threading.Event()
        with ThreadPoolExecutor(len(calls), initializer=abandoned.set, initargs=(stop,)) as pool:
            try:
                futures = [pool.submit(work, *call) for call in calls]
                for future in as_completed(futures):
                    future.result()
            finally:
                stop.set()
        return [future.result() for future in futures]

    def close(self) -> None:
        """Stops the servers and deletes the folder."""
        self._servers.stop()
        self._dead_end.close()

    def __enter__(self) -> "LocalFederation":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _client(self, index: int, dead_links: Sequence[int]) -> Client:
        name, path = f"client-{index + 1}", self.folder / "federation.toml"
        if dead_links:
            text, port = path.read_text(), self._dead_end.getsockname()[1]
            urls = re.findall(r'url = ".*"', text)
            for server in dead_links:
                text = text.replace(urls[server], f'url = "http://127.0.0.1:{port}/{server}"')
            path = self.folder / f"federation-{name}.toml"
            path.write_text(text)
        return Client(path, self.folder / "keys" / f"{name}.key")
