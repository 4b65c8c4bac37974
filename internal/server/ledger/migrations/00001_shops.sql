-- +goose Up
-- One schema serves SQLite and PostgreSQL. Times are Unix milliseconds. A "doc"
-- is the JSON of the type of the same name in package rotation; the other
-- columns repeat what queries need of it.

CREATE TABLE shops (
    name        TEXT PRIMARY KEY,
    environment TEXT NOT NULL,
    shop_id     TEXT NOT NULL,
    generation  BIGINT NOT NULL,
    fingerprint TEXT NOT NULL,
    wake_at     BIGINT,
    check_at    BIGINT NOT NULL,
    busy        BOOLEAN NOT NULL,
    doc         TEXT NOT NULL,
    UNIQUE (environment, shop_id)
);
CREATE INDEX shops_wake_at ON shops (wake_at);
CREATE INDEX shops_check_at ON shops (check_at);

CREATE TABLE rotations (
    id          TEXT PRIMARY KEY,
    shop        TEXT NOT NULL REFERENCES shops ON DELETE CASCADE,
    serial      BIGINT NOT NULL,
    live        BOOLEAN NOT NULL,
    state       TEXT NOT NULL,
    generation  BIGINT NOT NULL,
    fingerprint TEXT NOT NULL,
    created_at  BIGINT NOT NULL,
    doc         TEXT NOT NULL,
    UNIQUE (shop, serial)
);
CREATE INDEX rotations_live ON rotations (shop, serial) WHERE live;
CREATE INDEX rotations_fingerprint ON rotations (fingerprint);

CREATE TABLE instances (
    shop        TEXT NOT NULL REFERENCES shops ON DELETE CASCADE,
    consumer    TEXT NOT NULL,
    name        TEXT NOT NULL,
    owner       TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    generation  BIGINT NOT NULL,
    delay_ms    BIGINT NOT NULL,
    seen_at     BIGINT NOT NULL,
    PRIMARY KEY (shop, consumer, name)
);

-- Which shop may write which field of which secret. An empty field is all of it.
CREATE TABLE claims (
    secret TEXT NOT NULL,
    field  TEXT NOT NULL,
    shop   TEXT NOT NULL REFERENCES shops ON DELETE CASCADE,
    PRIMARY KEY (secret, field)
);
CREATE INDEX claims_shop ON claims (shop);

CREATE TABLE settings (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);
