-- A round is solo until a client other than its creator comes. A solo round can be removed without
-- using up its id or its name.
--
-- The next round with that id is stored under a random key, so that nothing left of the first can
-- reach it. `rounds.round` and the column `round` of `parts`, `shards`, `records` and `acceptors`
-- hold that key. For every other round, the key is the id.

-- These are no columns of `rounds`, where reading them would mean reading the whole spec first.
-- A round from before this migration has no row, and is not solo.
CREATE TABLE round_states (
    -- The round's key.
    round       TEXT PRIMARY KEY REFERENCES rounds (round) ON DELETE CASCADE,
    -- The id that clients know it by, if that is not its key.
    public_id   TEXT UNIQUE,
    -- The fewest contributors that it may finish with.
    min_clients INTEGER NOT NULL,
    -- The seconds for which it was solo, or NULL while it is. A range round goes by its main round.
    waited      INTEGER
) STRICT, WITHOUT ROWID;

-- The latest round that each client has asked for and that found no room under the storage cap.
CREATE TABLE waiting (
    -- The client that sent the spec.
    client   TEXT PRIMARY KEY,
    -- The round's id. It is no foreign key, since the round does not exist.
    round    TEXT NOT NULL,
    -- When the client last asked.
    asked_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- 1 once a round that was not solo has been removed. Only then does the name leave a tombstone.
ALTER TABLE names ADD COLUMN is_used INTEGER NOT NULL DEFAULT 0;

-- The client that created the round, unless it was removed before this migration.
ALTER TABLE tombstones ADD COLUMN creator TEXT;
-- No round may have a 'used' id. A named round may have an 'abandoned' one, and any a 'freed' one.
ALTER TABLE tombstones ADD COLUMN kind TEXT NOT NULL DEFAULT 'used';
-- When the id was freed. Such a row only holds back the key, and is deleted after a while.
ALTER TABLE tombstones ADD COLUMN freed_at INTEGER;
CREATE INDEX tombstones_by_freed_at ON tombstones (freed_at) WHERE freed_at IS NOT NULL;
