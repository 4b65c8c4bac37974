-- +goose Up

-- The key route reads this column and not the whole document. In that document
-- only the key has a "status", and a quotation mark within a text is escaped.
ALTER TABLE shops ADD COLUMN key_status TEXT NOT NULL DEFAULT 'none';
UPDATE shops SET key_status = CASE
    WHEN doc LIKE '%"status":"accepted"%' THEN 'accepted'
    WHEN doc LIKE '%"status":"rejected"%' THEN 'rejected'
    WHEN doc LIKE '%"status":"unknown"%' THEN 'unknown'
    ELSE 'none'
END;

ALTER TABLE instances ADD COLUMN problem TEXT NOT NULL DEFAULT '';

-- The channels whose last delivery failed.
CREATE TABLE failing_channels (
    name    TEXT PRIMARY KEY,
    since   BIGINT NOT NULL,
    problem TEXT NOT NULL
);
