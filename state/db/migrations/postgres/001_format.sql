-- Times are Unix milliseconds. Hashes are SHA-256.
CREATE TABLE codes (
  id        TEXT PRIMARY KEY,
  hash      BYTEA NOT NULL UNIQUE,
  uses      BIGINT NOT NULL,
  used      BIGINT NOT NULL DEFAULT 0,
  created   BIGINT NOT NULL,
  expires   BIGINT NOT NULL,
  cancelled BOOLEAN NOT NULL DEFAULT FALSE
);

CREATE TABLE installations (
  id          TEXT PRIMARY KEY,
  secret_hash BYTEA UNIQUE,
  username    TEXT UNIQUE,
  bcrypt      TEXT NOT NULL DEFAULT '',
  allow_from  TEXT NOT NULL DEFAULT '',
  code        TEXT NOT NULL DEFAULT '',
  created     BIGINT NOT NULL,
  disabled    BOOLEAN NOT NULL DEFAULT FALSE
);

CREATE TABLE records (
  installation TEXT NOT NULL REFERENCES installations (id),
  type         TEXT NOT NULL,
  name         TEXT NOT NULL,
  value        TEXT NOT NULL,
  expires      BIGINT,
  PRIMARY KEY (installation, type, name, value)
);
CREATE INDEX records_by_expiry ON records (expires) WHERE expires IS NOT NULL;

CREATE TABLE changes (
  revision BIGINT PRIMARY KEY,
  stamp    BIGINT NOT NULL,
  type     TEXT NOT NULL,
  name     TEXT NOT NULL,
  value    TEXT NOT NULL,
  deleted  BOOLEAN NOT NULL
);
-- The history starts with a change that does nothing, so that it always has a position.
INSERT INTO changes VALUES (1, (random() * 9e18)::BIGINT, '', '', '', TRUE);

CREATE TABLE leases (
  receiver TEXT NOT NULL,
  duration BIGINT NOT NULL,
  stamp    BIGINT NOT NULL,
  holds    BIGINT NOT NULL,
  PRIMARY KEY (receiver, duration)
);

CREATE TABLE cursors (
  mirror   TEXT PRIMARY KEY,
  revision BIGINT NOT NULL,
  stamp    BIGINT NOT NULL
);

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
