-- +goose Up

CREATE TABLE tokens (
    name       TEXT PRIMARY KEY,
    hash       TEXT NOT NULL UNIQUE,
    role       TEXT NOT NULL,
    shops      TEXT NOT NULL, -- names, separated by spaces
    created_at BIGINT NOT NULL,
    expires_at BIGINT
);

CREATE TABLE audit (
    seq        BIGINT PRIMARY KEY,
    at         BIGINT NOT NULL,
    principal  TEXT NOT NULL,
    action     TEXT NOT NULL,
    shop       TEXT NOT NULL,
    allowed    BOOLEAN NOT NULL,
    generation BIGINT NOT NULL,
    subject    TEXT NOT NULL,
    repeats    BIGINT NOT NULL,
    hash       TEXT NOT NULL
);
CREATE INDEX audit_shop ON audit (shop, seq);
