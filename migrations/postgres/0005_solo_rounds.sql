-- A round is solo until a client other than its creator comes. A solo round can be removed without
-- using up its id or its name. The next round with that id is stored under a random key, so that
-- nothing left of the first can reach it.
COMMENT ON COLUMN rounds.round IS 'The key of the round, which other tables refer to. It is the id, unless another round has had that.';

CREATE TABLE round_states (
    round       TEXT PRIMARY KEY REFERENCES rounds (round) ON DELETE CASCADE,
    public_id   TEXT UNIQUE,
    min_clients BIGINT NOT NULL,
    waited      BIGINT
);
COMMENT ON TABLE round_states IS 'More about each round. One from before migration 5 has no row, and is not solo.';
COMMENT ON COLUMN round_states.round IS 'The key of the round.';
COMMENT ON COLUMN round_states.public_id IS 'The id that clients know it by, if that is not its key.';
COMMENT ON COLUMN round_states.min_clients IS 'The fewest contributors that it may finish with.';
COMMENT ON COLUMN round_states.waited IS 'The seconds for which it was solo, or NULL while it is. A range round goes by its main round.';

CREATE TABLE waiting (
    client   TEXT PRIMARY KEY,
    round    TEXT NOT NULL,
    asked_at BIGINT NOT NULL
);
COMMENT ON TABLE waiting IS 'The latest round that each client has asked for and that found no room under the storage cap.';
COMMENT ON COLUMN waiting.client IS 'The client that sent the spec.';
COMMENT ON COLUMN waiting.round IS 'The id of the round. It is no foreign key, since the round does not exist.';
COMMENT ON COLUMN waiting.asked_at IS 'When the client last asked, in seconds since 1970.';

ALTER TABLE names ADD COLUMN is_used BIGINT NOT NULL DEFAULT 0;
COMMENT ON COLUMN names.is_used IS '1 once a round that was not solo has been removed. Only then does the name leave a tombstone.';

ALTER TABLE tombstones
    ADD COLUMN creator TEXT,
    ADD COLUMN kind TEXT NOT NULL DEFAULT 'used',
    ADD COLUMN freed_at BIGINT;
CREATE INDEX tombstones_by_freed_at ON tombstones (freed_at) WHERE freed_at IS NOT NULL;
COMMENT ON TABLE tombstones IS 'The ids and keys of removed rounds and names. Unless they are freed, they are kept for ever.';
COMMENT ON COLUMN tombstones.creator IS 'The client that created the round, unless it was removed before migration 5.';
COMMENT ON COLUMN tombstones.kind IS 'No round may have a `used` id. A named round may have an `abandoned` one, and any a `freed` one.';
COMMENT ON COLUMN tombstones.freed_at IS 'When the id was freed. Such a row only holds back the key, and is deleted after a while.';
