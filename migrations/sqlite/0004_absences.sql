-- The latest absence notice of each client under a round name.
CREATE TABLE absences (
    -- The id of the round name. It is no foreign key, since a notice creates no round and no name.
    name      TEXT NOT NULL,
    -- The client that signed it.
    sender    TEXT NOT NULL,
    -- Counts the attempts of the sender, together with its declarations. Only a higher one replaces it.
    number    INTEGER NOT NULL,
    -- Whether the sender has refused its own input, or declined the round.
    kind      TEXT NOT NULL CHECK (kind IN ('refused', 'declined')),
    -- What the sender tells the others. It is empty in a refusal.
    reason    TEXT NOT NULL,
    -- The signature of the sender.
    signature BLOB NOT NULL,
    -- When this server stored it, in seconds since 1970. Retention counts from here.
    posted_at INTEGER NOT NULL,
    -- Its place among the notices of its sender, from 1. The lowest make way under the quota.
    position  INTEGER NOT NULL,
    PRIMARY KEY (name, sender),
    UNIQUE (sender, position)
) STRICT, WITHOUT ROWID;
