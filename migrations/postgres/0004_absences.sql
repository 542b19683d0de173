CREATE TABLE absences (
    name      TEXT NOT NULL,
    sender    TEXT NOT NULL,
    number    BIGINT NOT NULL,
    kind      TEXT NOT NULL CHECK (kind IN ('refused', 'declined')),
    reason    TEXT NOT NULL,
    signature BYTEA NOT NULL,
    posted_at BIGINT NOT NULL,
    position  BIGINT NOT NULL,
    PRIMARY KEY (name, sender),
    UNIQUE (sender, position)
);
COMMENT ON TABLE absences IS 'The latest absence notice of each client under a round name.';
COMMENT ON COLUMN absences.name IS 'The id of the round name. It is no foreign key, since a notice creates no round and no name.';
COMMENT ON COLUMN absences.sender IS 'The client that signed it.';
COMMENT ON COLUMN absences.number IS 'Counts the attempts of the sender, together with its declarations. Only a higher one replaces it.';
COMMENT ON COLUMN absences.kind IS 'Whether the sender has refused its own input, or declined the round.';
COMMENT ON COLUMN absences.reason IS 'What the sender tells the others. It is empty in a refusal.';
COMMENT ON COLUMN absences.signature IS 'The signature of the sender.';
COMMENT ON COLUMN absences.posted_at IS 'When this server stored it, in seconds since 1970. Retention counts from here.';
COMMENT ON COLUMN absences.position IS 'Its place among the notices of its sender, from 1. The lowest make way under the quota.';
