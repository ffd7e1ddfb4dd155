-- Times are Unix milliseconds. Hashes are SHA-256.
CREATE TABLE codes (
  id        TEXT PRIMARY KEY,
  hash      BLOB NOT NULL UNIQUE,
  uses      INTEGER NOT NULL,
  used      INTEGER NOT NULL DEFAULT 0,
  created   INTEGER NOT NULL,
  expires   INTEGER NOT NULL,
  cancelled BOOLEAN NOT NULL DEFAULT FALSE
);

CREATE TABLE installations (
  id          TEXT PRIMARY KEY,
  secret_hash BLOB UNIQUE,
  username    TEXT UNIQUE,
  bcrypt      TEXT NOT NULL DEFAULT '',
  allow_from  TEXT NOT NULL DEFAULT '',
  code        TEXT NOT NULL DEFAULT '',
  created     INTEGER NOT NULL,
  disabled    BOOLEAN NOT NULL DEFAULT FALSE
) WITHOUT ROWID;

CREATE TABLE records (
  installation TEXT NOT NULL REFERENCES installations (id),
  type         TEXT NOT NULL,
  name         TEXT NOT NULL,
  value        TEXT NOT NULL,
  expires      INTEGER,
  PRIMARY KEY (installation, type, name, value)
) WITHOUT ROWID;
CREATE INDEX records_by_expiry ON records (expires) WHERE expires IS NOT NULL;

CREATE TABLE changes (
  revision INTEGER PRIMARY KEY,
  stamp    INTEGER NOT NULL,
  type     TEXT NOT NULL,
  name     TEXT NOT NULL,
  value    TEXT NOT NULL,
  deleted  BOOLEAN NOT NULL
);
-- The history starts with a change that does nothing, so that it always has a position.
INSERT INTO changes VALUES (1, random(), '', '', '', TRUE);

CREATE TABLE leases (
  receiver TEXT NOT NULL,
  duration INTEGER NOT NULL,
  stamp    INTEGER NOT NULL,
  holds    INTEGER NOT NULL,
  PRIMARY KEY (receiver, duration)
) WITHOUT ROWID;

CREATE TABLE cursors (
  mirror   TEXT PRIMARY KEY,
  revision INTEGER NOT NULL,
  stamp    INTEGER NOT NULL
);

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
