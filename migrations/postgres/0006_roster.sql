CREATE TABLE roster (
    id       BIGINT PRIMARY KEY CHECK (id = 1),
    version  BIGINT NOT NULL,
    document TEXT NOT NULL
);

COMMENT ON TABLE roster IS 'The roster in force, once a client has proposed a change or revoked a key. Until then the table is empty, and each replica goes by its own federation file.';
COMMENT ON COLUMN roster.id IS 'There is at most one row.';
COMMENT ON COLUMN roster.version IS 'Counts the writes, so that a replica replaces only the document that it has read.';
COMMENT ON COLUMN roster.document IS 'The roster with its recent changes, open proposals and revoked keys, as JSON. They are judged together, so they are written together.';
