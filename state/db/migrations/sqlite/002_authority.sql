-- +goose Up
-- An issuer is the SHA-256 of its name and key, and a serial is in lower-case hexadecimal.
CREATE TABLE revocations (
  issuer     TEXT NOT NULL,
  serial     TEXT NOT NULL,
  revoked_at INTEGER NOT NULL,
  reason     INTEGER NOT NULL,
  invalid_at INTEGER NOT NULL,
  comment    TEXT NOT NULL,
  PRIMARY KEY (issuer, serial)
) WITHOUT ROWID;

CREATE TABLE editions (
  issuer TEXT PRIMARY KEY,
  number INTEGER NOT NULL,
  since  INTEGER NOT NULL
);
