-- Gives names, declarations, range rounds and acceptor state tables and columns of their own.
--
-- The server then moves the rows of `rounds_v1` and `acceptors_v1` a few at a time, and migration 3
-- drops those two. Times are seconds since 1970, and ids are UUIDs in lower case with hyphens.

-- This waits for the transactions of older replicas that are still running. Their later ones fail.
ALTER TABLE rounds RENAME TO rounds_v1;
ALTER TABLE acceptors RENAME TO acceptors_v1;
ALTER INDEX rounds_pkey RENAME TO rounds_v1_pkey;
ALTER INDEX acceptors_pkey RENAME TO acceptors_v1_pkey;

CREATE TABLE names (
    name     TEXT PRIMARY KEY,
    register TEXT NOT NULL UNIQUE
);
COMMENT ON TABLE names IS 'The round names of protocol 2 that have a live round. Each spec under a name is a round of its own.';
COMMENT ON COLUMN names.name IS 'The id in the `name` of the specs of its rounds.';
COMMENT ON COLUMN names.register IS 'The UUIDv5 of "declarations" in `name`. No round may take it, and it becomes the tombstone of the name.';

-- Servers that know only migration 1 ask for a column `id` before they read or write a round, so a
-- replica that is still running fails. Never add a column of that name.
CREATE TABLE rounds (
    round          TEXT PRIMARY KEY,
    name           TEXT REFERENCES names (name),
    main_round     TEXT REFERENCES rounds (round),
    creator        TEXT,
    created_at     BIGINT NOT NULL,
    finished_at    BIGINT,
    settles_at     BIGINT,
    parts          BIGINT NOT NULL,
    reserved_bytes BIGINT NOT NULL,
    spec           TEXT NOT NULL,
    CHECK ((creator IS NULL) <> (main_round IS NULL)),
    CHECK (finished_at IS NULL OR settles_at IS NULL)
);
CREATE INDEX rounds_by_name ON rounds (name) WHERE name IS NOT NULL;
CREATE UNIQUE INDEX rounds_by_main_round ON rounds (main_round) WHERE main_round IS NOT NULL;
COMMENT ON TABLE rounds IS 'Rounds that have not expired.';
COMMENT ON COLUMN rounds.round IS 'The id of the round.';
COMMENT ON COLUMN rounds.name IS 'The name of the round, if its spec has one.';
COMMENT ON COLUMN rounds.main_round IS 'For a range round, the round that it is created and removed with.';
COMMENT ON COLUMN rounds.creator IS 'The client whose quota it counts against. A range round has none.';
COMMENT ON COLUMN rounds.created_at IS 'When this server created it, in seconds since 1970. Retention counts from here.';
COMMENT ON COLUMN rounds.finished_at IS 'When the last `done` record came, if every client with a whole shard had then sent one.';
COMMENT ON COLUMN rounds.settles_at IS 'When it will count as finished, if some clients have sent `done` and others have not.';
COMMENT ON COLUMN rounds.parts IS 'The number of parts in one shard.';
COMMENT ON COLUMN rounds.reserved_bytes IS 'What it counts against the storage cap. The bytes of a range round are counted in its main round.';
COMMENT ON COLUMN rounds.spec IS 'The canonical spec, in JSON.';

CREATE TABLE declarations (
    name      TEXT NOT NULL REFERENCES names (name) ON DELETE CASCADE,
    sender    TEXT NOT NULL,
    number    BIGINT NOT NULL,
    round     TEXT NOT NULL,
    position  BIGINT NOT NULL,
    signature BYTEA NOT NULL,
    PRIMARY KEY (name, sender),
    UNIQUE (name, position)
);
COMMENT ON TABLE declarations IS 'The latest declaration of each client under a name.';
COMMENT ON COLUMN declarations.name IS 'The name that it was made under.';
COMMENT ON COLUMN declarations.sender IS 'The client that signed it.';
COMMENT ON COLUMN declarations.number IS 'Counts the attempts of the sender. A declaration never replaces one with a higher number.';
COMMENT ON COLUMN declarations.round IS 'The round of the spec that the sender brings. It is no foreign key, since the round may expire first.';
COMMENT ON COLUMN declarations.position IS 'Its place in the feed of the name, from 1. A replacement goes to the end.';
COMMENT ON COLUMN declarations.signature IS 'The signature of the `declared` record that holds the number and the round.';

CREATE TABLE acceptors (
    round              TEXT NOT NULL REFERENCES rounds (round) ON DELETE CASCADE,
    decision           TEXT NOT NULL,
    version            BIGINT NOT NULL,
    promised_counter   BIGINT NOT NULL,
    promised_client    TEXT,
    accepted_counter   BIGINT,
    accepted_proposer  TEXT,
    accepted_members   BYTEA,
    accepted_signature BYTEA,
    PRIMARY KEY (round, decision),
    CHECK (num_nulls(accepted_counter, accepted_proposer, accepted_members, accepted_signature) IN (0, 4))
);
COMMENT ON TABLE acceptors IS 'The state of this server as a Paxos acceptor. A decision has no row until its first vote.';
COMMENT ON COLUMN acceptors.round IS 'The round that the decision belongs to.';
COMMENT ON COLUMN acceptors.decision IS 'Which set of clients is decided: `joined` or `uploaded`.';
COMMENT ON COLUMN acceptors.version IS 'Counts the changes to this row, from 1, for compare-and-swap.';
COMMENT ON COLUMN acceptors.promised_counter IS 'The counter of the highest ballot promised or accepted.';
COMMENT ON COLUMN acceptors.promised_client IS 'The client that runs the promised ballot. Ballot 0 has none.';
COMMENT ON COLUMN acceptors.accepted_counter IS 'The ballot counter of the last proposal accepted, if any.';
COMMENT ON COLUMN acceptors.accepted_proposer IS 'The client that made the accepted proposal.';
COMMENT ON COLUMN acceptors.accepted_members IS 'The accepted set, as a bitmap over the cohort.';
COMMENT ON COLUMN acceptors.accepted_signature IS 'The signature of the accepted proposal.';

-- The other tables only gain comments. `parts`, `shards` and `records` have no foreign key to
-- `rounds`, because they can be large and are purged gradually after their round has gone.
COMMENT ON TABLE owner IS 'The one server that this database belongs to.';
COMMENT ON COLUMN owner.id IS 'Always 1, so that there is one row.';
COMMENT ON COLUMN owner.federation IS 'The id of the federation.';
COMMENT ON COLUMN owner.server IS 'The name of the server in that federation.';

COMMENT ON TABLE tombstones IS 'Ids that have expired. They are kept for ever, so that none is used twice.';
COMMENT ON COLUMN tombstones.id IS 'The id of an expired round, or the register of an expired name.';
COMMENT ON COLUMN tombstones.purged IS '1 once the parts, shards and records of the round have been deleted, and 0 before.';

COMMENT ON TABLE parts IS 'The chunks in which shards are uploaded.';
COMMENT ON COLUMN parts.round IS 'The round that the part was uploaded to.';
COMMENT ON COLUMN parts.part IS 'Its place in the shard, from 0.';
COMMENT ON COLUMN parts.client IS 'The client whose shard it belongs to.';
COMMENT ON COLUMN parts.data IS 'Its symbols, little-endian.';

COMMENT ON TABLE shards IS 'How far each upload has come.';
COMMENT ON COLUMN shards.round IS 'The round that the shard was uploaded to.';
COMMENT ON COLUMN shards.client IS 'The client that uploaded it.';
COMMENT ON COLUMN shards.parts IS 'How many of its parts have arrived.';

COMMENT ON TABLE records IS 'The signed records that clients send each other.';
COMMENT ON COLUMN records.round IS 'The round that the record was posted to.';
COMMENT ON COLUMN records.kind IS 'Its kind, as on the wire. A `declared` record goes to `declarations` instead.';
COMMENT ON COLUMN records.sender IS 'The client that signed it.';
COMMENT ON COLUMN records.position IS 'Its place in the feed of the round, from 1.';
COMMENT ON COLUMN records.signature IS 'The signature of the sender.';
COMMENT ON COLUMN records.body IS 'The bytes that the sender signed.';
