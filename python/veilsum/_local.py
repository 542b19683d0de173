"""A whole federation on loopback."""

import re
import socket
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, Literal, SupportsIndex, TypeVar

from . import _native
from ._client import Client, abandoned
from ._errors import SetupError

T = TypeVar("T")


class LocalFederation:
    """Real servers on loopback, with their databases and all keys in a temporary folder.

    One process holds every secret, so this is for notebooks and tests and protects nothing.

        with veilsum.LocalFederation(clients=4) as federation:
            results = federation.run(lambda client, x: client.mean(x, round="a"), updates)

    `dead_links` maps a client's index to the indices of the servers it cannot reach. The other
    keywords are the federation file's. By default it is in format 2 and trusts no server, and one
    link of each client may be dead if there are three servers or more. A number of
    `colluding_servers` makes it format 1 unless `format` says otherwise.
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
        stragglers: int | None = None,
        colluding_servers: int | Literal["all"] | None = None,
        group_size: int = 1,
        format: int | None = None,
        colluding_clients: int | None = None,
        dead_links: Mapping[int, Sequence[int]] | None = None,
    ) -> None:
        dead_links = dead_links or {}
        if stragglers is None:
            stragglers = int(servers >= 3)
        if colluding_servers is None:
            colluding_servers = 2 if format == 1 else "all"
        if isinstance(colluding_servers, str) and colluding_servers != "all":
            raise SetupError('colluding_servers must be "all" or a whole number')
        colluding = None if isinstance(colluding_servers, str) else colluding_servers
        counts = (clients, servers, stragglers, colluding, group_size, format, colluding_clients)
        if not all(count is None or isinstance(count, SupportsIndex) for count in counts):
            raise SetupError("the counts of clients and servers, and the format, are whole numbers")
        if any(count is not None and count < 0 for count in counts):
            raise SetupError(
                "the counts of clients and servers, and the format, cannot be negative"
            )
        for client, links in dead_links.items():
            if client not in range(clients) or not set(links) <= set(range(servers)):
                raise SetupError("dead_links takes indices of clients and servers, from 0")
        scheme = (servers, stragglers, colluding, group_size)
        self._servers = _native.LocalFederation(clients, scheme, format, colluding_clients)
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
        return Client(path, self.folder / "keys" / f"{name}.key", self.folder / "state")
