CREATE TABLE listings (
    round      TEXT PRIMARY KEY REFERENCES rounds (round) ON DELETE CASCADE,
    created_ms BIGINT NOT NULL,
    clear_name BYTEA,
    cohort     TEXT NOT NULL
);
CREATE INDEX listings_by_time ON listings (created_ms, round);
COMMENT ON TABLE listings IS 'What `GET /v1/activity` needs of each round other than a range round, so that it reads no spec.';
COMMENT ON COLUMN listings.round IS 'The key of the round.';
COMMENT ON COLUMN listings.created_ms IS 'When this server created the round, in milliseconds since 1970.';
COMMENT ON COLUMN listings.clear_name IS 'The name of the round in UTF-8, if a client has sent it. It may hold any character, even NUL.';
COMMENT ON COLUMN listings.cohort IS 'The `clients` of the spec, as a JSON array.';

-- A canonical spec starts with `{"clients":[`, and no client's name has a bracket.
INSERT INTO listings (round, created_ms, cohort)
SELECT round, 1000 * created_at, substr(spec, 12, GREATEST(strpos(spec, ']') - 11, 0))
FROM rounds WHERE main_round IS NULL;

ALTER TABLE records ADD COLUMN stored_ms BIGINT;
COMMENT ON COLUMN records.stored_ms IS 'When this server stored it, in milliseconds since 1970. It is NULL for records from before migration 7.';
