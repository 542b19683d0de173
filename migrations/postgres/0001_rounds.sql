-- Whose database this is. One row.
CREATE TABLE owner (
    id         BIGINT PRIMARY KEY CHECK (id = 1),
    federation TEXT NOT NULL,
    server     TEXT NOT NULL
);

-- Rounds that have not expired. Times are seconds since 1970.
CREATE TABLE rounds (
    id             TEXT PRIMARY KEY,
    creator        TEXT NOT NULL,
    created_at     BIGINT NOT NULL,
    finished_at    BIGINT,
    parts          BIGINT NOT NULL,
    reserved_bytes BIGINT NOT NULL,
    spec           TEXT NOT NULL
);

-- Kept for ever, so that a round's id is never used twice.
CREATE TABLE tombstones (
    id     TEXT PRIMARY KEY,
    purged BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX tombstones_to_purge ON tombstones (id) WHERE purged = 0;

CREATE TABLE parts (
    round  TEXT NOT NULL,
    part   BIGINT NOT NULL,
    client TEXT NOT NULL,
    data   BYTEA NOT NULL,
    PRIMARY KEY (round, part, client)
);

-- Shards are uniformly random, so trying to compress them only costs time.
ALTER TABLE parts ALTER COLUMN data SET STORAGE EXTERNAL;

-- How many parts of each shard have arrived.
CREATE TABLE shards (
    round  TEXT NOT NULL,
    client TEXT NOT NULL,
    parts  BIGINT NOT NULL,
    PRIMARY KEY (round, client)
);

-- A position is a record's place in its round's feed.
CREATE TABLE records (
    round     TEXT NOT NULL,
    kind      TEXT NOT NULL,
    sender    TEXT NOT NULL,
    position  BIGINT NOT NULL,
    signature BYTEA NOT NULL,
    body      BYTEA NOT NULL,
    PRIMARY KEY (round, kind, sender)
);
CREATE UNIQUE INDEX records_feed ON records (round, position);

-- A Paxos acceptor's state, as JSON.
CREATE TABLE acceptors (
    round    TEXT NOT NULL,
    decision TEXT NOT NULL,
    state    TEXT NOT NULL,
    PRIMARY KEY (round, decision)
);
