-- Runs once the server has moved every round that it can out of `rounds_v1`.

-- What is left is damaged, or belongs to a round that has gone. Its ids must never be used again.
INSERT INTO tombstones (id) SELECT id FROM rounds_v1 ON CONFLICT DO NOTHING;

DROP TABLE rounds_v1;
DROP TABLE acceptors_v1;
