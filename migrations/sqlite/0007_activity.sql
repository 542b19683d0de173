-- What `GET /v1/activity` needs of each round other than a range round. These are no columns of
-- `rounds`, where reading them would mean reading the whole spec first.
CREATE TABLE listings (
    -- The round's key.
    round      TEXT PRIMARY KEY REFERENCES rounds (round) ON DELETE CASCADE,
    -- When this server created the round, in milliseconds since 1970.
    created_ms INTEGER NOT NULL,
    -- The round's name in UTF-8, if a client has sent it. It may hold any character, even NUL.
    clear_name BLOB,
    -- The spec's `clients`, as a JSON array.
    cohort     TEXT NOT NULL
) STRICT;
CREATE INDEX listings_by_time ON listings (created_ms, round);

-- A canonical spec starts with `{"clients":[`, and no client's name has a bracket.
INSERT INTO listings (round, created_ms, cohort)
SELECT round, 1000 * created_at, substr(spec, 12, max(instr(spec, ']') - 11, 0))
FROM rounds WHERE main_round IS NULL ORDER BY round;

-- When this server stored the record, in milliseconds since 1970. It is NULL for earlier records.
ALTER TABLE records ADD COLUMN stored_ms INTEGER;
