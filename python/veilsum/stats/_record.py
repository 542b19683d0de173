"""What a site keeps of a study, in an SQLite file in its state folder.

With it a call that is run again needs no other site, and the guard outlasts a restart.
"""

import contextlib
import hashlib
import io
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import SetupError
from ._types import Arrays

_FORMAT = 1
_SCHEMA = f"""
BEGIN IMMEDIATE;
-- Each request that this site has taken to a comparison of the sites' requests.
CREATE TABLE IF NOT EXISTS requests (
    comparison INTEGER NOT NULL, -- Comparisons are numbered from 0.
    digest TEXT NOT NULL,        -- Of `request`.
    request TEXT NOT NULL,       -- The call, its arguments and the study's settings, as JSON.
    data TEXT NOT NULL,          -- A hash of this site's rows.
    -- An 'unshared' request was not made by all sites. An 'ended' one was, and has no result.
    state TEXT NOT NULL CHECK (state IN ('asked', 'unshared', 'agreed', 'ended')),
    PRIMARY KEY (comparison, digest)
);
-- Each sum that this site has decoded, in order.
CREATE TABLE IF NOT EXISTS sums (
    round TEXT PRIMARY KEY,
    call TEXT NOT NULL,  -- As it is shown to the user.
    step TEXT NOT NULL,  -- What the sum was for.
    arrays BLOB NOT NULL -- An .npz file.
);
-- The cells and columns that the gate has let through, in an order that all sites share.
CREATE TABLE IF NOT EXISTS released (
    round TEXT NOT NULL, -- That of the gate.
    what TEXT NOT NULL,  -- Words for a message.
    kind TEXT NOT NULL,  -- What is summed over it. Only cells of one kind are compared.
    size INTEGER NOT NULL, -- The number of this site's patients in it.
    content BLOB NOT NULL  -- For each patient, a bit of a cell or a 32-bit hash of a value.
);
-- Hashes of this site's row labels and values.
CREATE TABLE IF NOT EXISTS patients (name TEXT PRIMARY KEY, arrays BLOB NOT NULL);
PRAGMA user_version = {_FORMAT};
COMMIT;
"""


@dataclass(frozen=True)
class Agreed:
    comparison: int
    data: str


class Record:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def agreed(self, digest: str) -> Agreed | None:
        query = "SELECT comparison, data FROM requests WHERE digest = ? AND state = 'agreed'"
        row = self._database.execute(query, (digest,)).fetchone()
        return row and Agreed(*row)

    def first_request(self) -> dict[str, Any] | None:
        """The first that all sites have made."""
        query = "SELECT request FROM requests WHERE state IN ('agreed', 'ended') LIMIT 1"
        row = self._database.execute(query).fetchone()
        return dict(json.loads(row[0])) if row else None

    def next_comparison(self) -> int:
        query = "SELECT coalesce(max(comparison) + 1, 0) FROM requests WHERE state != 'asked'"
        return int(self._database.execute(query).fetchone()[0])

    def ask(self, comparison: int, digest: str, request: str, data: str) -> list[str]:
        """Notes a request, and returns the digests of those that were taken there before it."""
        query = "SELECT digest FROM requests WHERE comparison = ?"
        before = [earlier for (earlier,) in self._database.execute(query, (comparison,))]
        row = (comparison, digest, request, data)
        self._write("INSERT OR REPLACE INTO requests VALUES (?, ?, ?, ?, 'asked')", [row])
        return before

    def forget(self, comparison: int) -> None:
        self._write("DELETE FROM requests WHERE comparison = ?", [(comparison,)])

    def settle(self, comparison: int, agreed: str | None) -> None:
        self._write(
            "UPDATE requests SET state = CASE digest WHEN ? THEN 'agreed' ELSE 'unshared' END "
            "WHERE comparison = ?",
            [(agreed, comparison)],
        )

    def end(self, comparison: int) -> None:
        """The request that was agreed there can then be made afresh."""
        update = "UPDATE requests SET state = 'ended' WHERE comparison = ? AND state = 'agreed'"
        self._write(update, [(comparison,)])

    def sum(self, round: str) -> Arrays | None:
        row = self._database.execute("SELECT arrays FROM sums WHERE round = ?", (round,)).fetchone()
        return row and _unpack(row[0])

    def sums(self) -> Iterator[tuple[str, str, str, Arrays]]:
        query = "SELECT call, round, step, arrays FROM sums ORDER BY rowid"
        for call, round, step, arrays in self._database.execute(query):
            yield call, round, step, _unpack(arrays)

    def add_sum(self, round: str, call: str, step: str, arrays: Arrays) -> None:
        row = (round, call, step, _pack(arrays))
        self._write("INSERT OR IGNORE INTO sums VALUES (?, ?, ?, ?)", [row])

    def released(self) -> list[tuple[str, str, int, bytes]]:
        query = "SELECT what, kind, size, content FROM released ORDER BY rowid"
        return self._database.execute(query).fetchall()

    def releasing_rounds(self) -> list[str]:
        query = "SELECT round FROM released GROUP BY round ORDER BY min(rowid)"
        return [round for (round,) in self._database.execute(query)]

    def release(self, rows: Iterable[tuple[str, str, str, int, bytes]]) -> None:
        self._write("INSERT INTO released VALUES (?, ?, ?, ?, ?)", rows)

    def patients(self, name: str) -> Arrays | None:
        query = "SELECT arrays FROM patients WHERE name = ?"
        row = self._database.execute(query, (ascii(name),)).fetchone()
        return row and _unpack(row[0])

    def set_patients(self, entries: dict[str, Arrays]) -> None:
        rows = ((ascii(name), _pack(arrays)) for name, arrays in entries.items())
        self._write("INSERT OR REPLACE INTO patients VALUES (?, ?)", rows)

    def _write(self, statement: str, rows: Iterable[tuple[Any, ...]]) -> None:
        with self._database:
            self._database.executemany(statement, rows)


def path_of(folder: Path | None, study: str, site: str) -> Path:
    if folder is None:
        raise SetupError("a study needs a state folder; give the Client a state_dir")
    return folder / f"{hashlib.sha256(json.dumps([study, site]).encode()).hexdigest()[:32]}.db"


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Record]:
    try:
        for folder in reversed(path.parents):
            if not folder.is_dir():
                folder.mkdir(mode=0o700, exist_ok=True)
        if not path.exists():
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
    except OSError as error:
        raise _unusable(path, error) from None
    try:
        with contextlib.closing(sqlite3.connect(path, timeout=60)) as database:
            [format] = database.execute("PRAGMA user_version").fetchone()
            if format > _FORMAT:
                raise SetupError(f"a later veilsum wrote the study's record {path}; upgrade")
            database.execute("PRAGMA journal_mode = TRUNCATE")
            if format == 0:
                database.executescript(_SCHEMA)
            yield Record(database)
    except sqlite3.Error as error:
        raise _unusable(path, error) from None


def _unusable(path: Path, error: Exception) -> SetupError:
    return SetupError(
        f"cannot use the study's record {path}: {error}. See to the disk and the folder's "
        "permissions, and run the call again. If the file is damaged, the study cannot go on"
    )


def _pack(arrays: Arrays) -> bytes:
    np.savez(file := io.BytesIO(), allow_pickle=False, **arrays)
    return file.getvalue()


def _unpack(packed: bytes) -> Arrays:
    try:
        return dict(np.load(io.BytesIO(packed), allow_pickle=False))
    except Exception:  # NumPy and zipfile have many errors for a damaged file.
        raise sqlite3.DatabaseError("an entry is damaged") from None
