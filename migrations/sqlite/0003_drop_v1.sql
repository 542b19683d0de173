-- Runs once the server has moved every round that it can out of `rounds_v1`.

-- A shard of the client '' marked a large round whose parts go to `parts`.
UPDATE rounds SET placement = 'table' WHERE round IN (SELECT round FROM shards WHERE client = '');
DELETE FROM shards WHERE client = '';

-- What is left is damaged, or belongs to a round that has gone. Its ids must never be used again.
INSERT INTO tombstones (id) SELECT id FROM rounds_v1 WHERE true ON CONFLICT DO NOTHING;

DROP TABLE rounds_v1;
DROP TABLE acceptors_v1;
