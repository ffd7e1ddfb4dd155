-- +goose Up
-- An issuer is the SHA-256 of its name and key, and a serial is in lower-case hexadecimal.
CREATE TABLE revocations (
  issuer     TEXT NOT NULL,
  serial     TEXT NOT NULL,
  revoked_at BIGINT NOT NULL,
  reason     BIGINT NOT NULL,
  invalid_at BIGINT NOT NULL,
  comment    TEXT NOT NULL,
  PRIMARY KEY (issuer, serial)
);

CREATE TABLE editions (
  issuer TEXT PRIMARY KEY,
  number BIGINT NOT NULL,
  since  BIGINT NOT NULL
);
