"""A whole federation on loopback."""

import contextlib
import operator
import re
import socket
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, Literal, TypeVar

from . import _native, _options
from ._client import Client
from ._errors import SetupError
from ._report import abandoned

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
        clients, servers = _count("clients", clients), _count("servers", servers)
        stragglers = int(servers >= 3) if stragglers is None else _count("stragglers", stragglers)
        format = None if format is None else _count("format", format)
        if colluding_clients is not None:
            colluding_clients = _count("colluding_clients", colluding_clients)
        if colluding_servers is None:
            colluding = 2 if format == 1 else None
        elif not isinstance(colluding_servers, str):
            colluding = _count("colluding_servers", colluding_servers)
        elif colluding_servers == "all":
            colluding = None
        else:
            raise SetupError('colluding_servers must be "all" or a whole number')
        dead_links = _dead_links(dead_links, clients, servers)
        scheme = (servers, stragglers, colluding, _count("group_size", group_size))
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
        if not callable(work):
            raise SetupError("run takes a function of a client first, and then its arguments")
        columns = [_options.items(column) or [] for column in arguments]
        if any(len(column) != len(self.clients) for column in columns):
            raise SetupError("give one item for each client; one that drops out returns early")
        calls = list(zip(self.clients, *columns, strict=True))
        stop = threading.Event()
        with ThreadPoolExecutor(len(calls), initializer=abandoned.set, initargs=(stop,)) as pool:
            try:
                futures = [pool.submit(work, *call) for call in calls]
                for future in as_completed(futures):
                    future.result()
            except BaseException:
                stop.set()
                raise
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
        key, state = self.folder / "keys" / f"{name}.key", self.folder / "state"
        return Client(path, key, state, history_dir=self.folder / "history")


def _count(name: str, value: Any) -> int:
    count = _options.whole_number(value)
    if count is None:
        raise SetupError(f"{name} and the other counts are whole numbers")
    if not 0 <= count < 2**32:
        raise SetupError(f"{name} cannot be negative, or as large as 2^32")
    return count


def _dead_links(given: Any, clients: int, servers: int) -> dict[int, list[int]]:
    with contextlib.suppress(Exception):  # Whatever is not such a mapping fails in its own way.
        links = {client: list(map(operator.index, dead)) for client, dead in (given or {}).items()}
        if all(c in range(clients) and all(0 <= s < servers for s in links[c]) for c in links):
            return links
    raise SetupError("dead_links takes indices of clients and servers, from 0, as in {0: [2]}")
