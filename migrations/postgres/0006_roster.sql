-- The roster in force, once a client has proposed a change or revoked a key. Until then the table is
-- empty, and each replica goes by its own federation file.
CREATE TABLE roster (
    -- There is at most one row.
    id       BIGINT PRIMARY KEY CHECK (id = 1),
    -- Counts the writes, so that a replica replaces only the document that it has read.
    version  BIGINT NOT NULL,
    -- The roster with its recent changes, open proposals and revoked keys, as JSON. They are judged
    -- together, so they are written together.
    document TEXT NOT NULL
);
