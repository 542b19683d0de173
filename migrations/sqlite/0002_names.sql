-- Gives names, declarations, range rounds and acceptor state tables and columns of their own.
--
-- The server then moves the rows of `rounds_v1` and `acceptors_v1` a few at a time, so that a nearly
-- full disk is enough, and migration 3 drops those two. Times are seconds since 1970, and ids are
-- UUIDs in lower case with hyphens.
ALTER TABLE rounds RENAME TO rounds_v1;
ALTER TABLE acceptors RENAME TO acceptors_v1;

-- The round names of protocol 2 that have a live round. Each spec under a name is a round of its own.
CREATE TABLE names (
    -- The id in the `name` of the rounds' specs.
    name     TEXT PRIMARY KEY,
    -- The UUIDv5 of "declarations" in `name`. No round may take it, and it becomes the name's tombstone.
    register TEXT NOT NULL UNIQUE
) STRICT, WITHOUT ROWID;

-- Rounds that have not expired.
CREATE TABLE rounds (
    -- The round's id. Servers that know only migration 1 ask for a column `id` before they read or
    -- write a round, so one that is still running fails. Never add a column of that name.
    round          TEXT PRIMARY KEY,
    -- The round's name, if its spec has one.
    name           TEXT REFERENCES names (name),
    -- For a range round, the round that it is created and removed with.
    main_round     TEXT REFERENCES rounds (round),
    -- The client whose quota it counts against. A range round has none.
    creator        TEXT,
    -- When this server created it. Retention counts from here.
    created_at     INTEGER NOT NULL,
    -- When the last `done` record came, if every client with a whole shard had then sent one.
    finished_at    INTEGER,
    -- When it will count as finished, if some clients have sent `done` and others have not.
    settles_at     INTEGER,
    -- The number of parts in one shard.
    parts          INTEGER NOT NULL,
    -- What it counts against the storage cap. A range round's bytes are counted in its main round.
    reserved_bytes INTEGER NOT NULL,
    -- With 'auto', a large round's parts go to a file of their own. With 'table' they go to `parts`,
    -- because the database had free pages and the disk had little room.
    placement      TEXT NOT NULL DEFAULT 'auto' CHECK (placement IN ('auto', 'table')),
    -- The canonical spec, in JSON. It is last so that reading other columns skips its pages.
    spec           TEXT NOT NULL,
    CHECK ((creator IS NULL) <> (main_round IS NULL)),
    CHECK (finished_at IS NULL OR settles_at IS NULL)
) STRICT;
CREATE INDEX rounds_by_name ON rounds (name) WHERE name IS NOT NULL;
CREATE UNIQUE INDEX rounds_by_main_round ON rounds (main_round) WHERE main_round IS NOT NULL;

-- Each client's latest declaration under a name.
CREATE TABLE declarations (
    -- The name that it was made under.
    name      TEXT NOT NULL REFERENCES names (name) ON DELETE CASCADE,
    -- The client that signed it.
    sender    TEXT NOT NULL,
    -- Counts the sender's attempts. A declaration never replaces one with a higher number.
    number    INTEGER NOT NULL,
    -- The round of the sender's spec. It is no foreign key, since the round may expire first.
    round     TEXT NOT NULL,
    -- Its place in the name's feed, from 1. A replacement goes to the end.
    position  INTEGER NOT NULL,
    -- The sender's signature of the `declared` record that holds the number and the round.
    signature BLOB NOT NULL,
    PRIMARY KEY (name, sender),
    UNIQUE (name, position)
) STRICT, WITHOUT ROWID;

-- This server's state as a Paxos acceptor. A decision has no row until its first vote.
CREATE TABLE acceptors (
    -- The round that the decision belongs to.
    round              TEXT NOT NULL REFERENCES rounds (round) ON DELETE CASCADE,
    -- Which set of clients is decided: 'joined' or 'uploaded'.
    decision           TEXT NOT NULL,
    -- Counts the changes to this row, from 1, for compare-and-swap.
    version            INTEGER NOT NULL,
    -- The counter of the highest ballot promised or accepted.
    promised_counter   INTEGER NOT NULL,
    -- The client that runs that ballot. Ballot 0 has none.
    promised_client    TEXT,
    -- The ballot counter of the last proposal accepted. This and the next three are NULL until then.
    accepted_counter   INTEGER,
    -- The client that made the proposal.
    accepted_proposer  TEXT,
    -- The set proposed, as a bitmap over the cohort.
    accepted_members   BLOB,
    -- The proposer's signature.
    accepted_signature BLOB,
    PRIMARY KEY (round, decision),
    CHECK ((accepted_counter IS NULL) = (accepted_proposer IS NULL)
        AND (accepted_counter IS NULL) = (accepted_members IS NULL)
        AND (accepted_counter IS NULL) = (accepted_signature IS NULL))
) STRICT, WITHOUT ROWID;

-- The other tables are unchanged, and SQLite cannot add a comment to a column that exists.
-- `parts`, `shards` and `records` have no foreign key to `rounds`, because they can be large and
-- are purged gradually after their round has gone.
--
-- owner.id            Always 1, so that there is one row.
-- owner.federation    The id of the federation.
-- owner.server        The name of the server in that federation.
-- tombstones.id       The id of an expired round, or the register of an expired name.
-- tombstones.purged   1 once the round's parts, shards and records have been deleted, and 0 before.
-- parts.round         The round that the part was uploaded to.
-- parts.part          Its place in the shard, from 0.
-- parts.client        The client whose shard it belongs to.
-- parts.data          Its symbols, little-endian.
-- shards.round        The round that the shard was uploaded to.
-- shards.client       The client that uploaded it.
-- shards.parts        How many parts have arrived. A shard in a file gets its row when it is whole.
-- records.round       The round that the record was posted to.
-- records.kind        Its kind, as on the wire. A `declared` record goes to `declarations` instead.
-- records.sender      The client that signed it.
-- records.position    Its place in the round's feed, from 1.
-- records.signature   The sender's signature.
-- records.body        The bytes that the sender signed.
