-- Whose database this is. One row.
CREATE TABLE owner (
    id         INTEGER PRIMARY KEY CHECK (id = 1),
    federation TEXT NOT NULL,
    server     TEXT NOT NULL
) STRICT;

-- Rounds that have not expired. Times are seconds since 1970.
CREATE TABLE rounds (
    id             TEXT PRIMARY KEY,
    creator        TEXT NOT NULL,
    created_at     INTEGER NOT NULL,
    finished_at    INTEGER,
    parts          INTEGER NOT NULL,
    reserved_bytes INTEGER NOT NULL,
    spec           TEXT NOT NULL
) STRICT;

-- Kept for ever, so that a round's id is never used twice.
CREATE TABLE tombstones (
    id     TEXT PRIMARY KEY,
    purged INTEGER NOT NULL DEFAULT 0
) STRICT, WITHOUT ROWID;
CREATE INDEX tombstones_to_purge ON tombstones (id) WHERE purged = 0;

CREATE TABLE parts (
    round  TEXT NOT NULL,
    part   INTEGER NOT NULL,
    client TEXT NOT NULL,
    data   BLOB NOT NULL,
    PRIMARY KEY (round, part, client)
) STRICT;

-- How many parts of each shard have arrived.
CREATE TABLE shards (
    round  TEXT NOT NULL,
    client TEXT NOT NULL,
    parts  INTEGER NOT NULL,
    PRIMARY KEY (round, client)
) STRICT, WITHOUT ROWID;

-- A position is a record's place in its round's feed.
CREATE TABLE records (
    round     TEXT NOT NULL,
    kind      TEXT NOT NULL,
    sender    TEXT NOT NULL,
    position  INTEGER NOT NULL,
    signature BLOB NOT NULL,
    body      BLOB NOT NULL,
    PRIMARY KEY (round, kind, sender)
) STRICT;
CREATE UNIQUE INDEX records_feed ON records (round, position);

-- A Paxos acceptor's state, as JSON.
CREATE TABLE acceptors (
    round    TEXT NOT NULL,
    decision TEXT NOT NULL,
    state    TEXT NOT NULL,
    PRIMARY KEY (round, decision)
) STRICT, WITHOUT ROWID;
