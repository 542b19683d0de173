"""Rounds of bare shards that are large enough for a file of their own."""

import contextlib
import sqlite3

from .cluster import new_round

PART, PARTS = 1 << 18, 2
CLIENTS = ["client-1", "client-2"]
#: The bytes of a mark in a log, and those of the header of a part from one of `CLIENTS`.
MARK, HEADER = 16, 25

#: A shard file of version 2, as it is before its first part.
SQLITE_FILE = """
    PRAGMA page_size = 65536;
    CREATE TABLE parts (
        id INTEGER PRIMARY KEY, client TEXT NOT NULL, part INTEGER NOT NULL,
        checksum INTEGER, data BLOB NOT NULL, UNIQUE (client, part)
    ) STRICT;
    PRAGMA user_version = 2;
"""


class Round:
    """With the `kind` "sqlite", it goes on in a file like those of earlier releases."""

    def __init__(self, cluster, http, kind="log", parts=PARTS):
        self.http, self.parts = http, parts
        self.path = new_round(http[1], shard_length=parts * PART, part_length=PART)
        self.id = self.path.rsplit("/", 1)[1]
        self.file = cluster.folder / f"server-1.db-shards-{self.id}"
        if kind == "sqlite":
            with contextlib.closing(sqlite3.connect(self.file)) as db:
                db.executescript(SQLITE_FILE)

    def put(self, client, part, value=None):
        route = f"{self.path}/shards/client-{client}/{part}"
        headers = {"Content-Type": "application/octet-stream"}
        return self.http[client].put(route, content=symbols(value or client), headers=headers)

    def upload(self, client, value=None):
        return [self.put(client, part, value).status_code for part in range(self.parts)]

    def report(self):
        return self.http[1].get(f"{self.path}/report").json()["received"]

    def add(self, *clients, part=1):
        terms = [{"clients": [f"client-{client}" for client in clients], "weight": 1}]
        return self.http[1].post(f"{self.path}/aggregates", json={"part": part, "terms": terms})


def symbols(value):
    return value.to_bytes(4, "little") * PART


def members(cluster):
    return {client: cluster.http(client) for client in (1, 2)}


def is_sqlite(file):
    return file.read_bytes().startswith(b"SQLite format 3")
