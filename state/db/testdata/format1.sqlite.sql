BEGIN TRANSACTION;
CREATE TABLE changes (
  revision INTEGER PRIMARY KEY,
  stamp    INTEGER NOT NULL,
  type     TEXT NOT NULL,
  name     TEXT NOT NULL,
  value    TEXT NOT NULL,
  deleted  BOOLEAN NOT NULL
);
INSERT INTO "changes" VALUES(1,3303208720640579250,'','','',1);
INSERT INTO "changes" VALUES(2,1772837395567832197,'TXT','device.zone.test','token',0);
INSERT INTO "changes" VALUES(3,1117105442807392767,'A','device.zone.test','192.0.2.1',0);
CREATE TABLE codes (
  id        TEXT PRIMARY KEY,
  hash      BLOB NOT NULL UNIQUE,
  uses      INTEGER NOT NULL,
  used      INTEGER NOT NULL DEFAULT 0,
  created   INTEGER NOT NULL,
  expires   INTEGER NOT NULL,
  cancelled BOOLEAN NOT NULL DEFAULT FALSE
);
INSERT INTO "codes" VALUES('9dbaa39534fa',X'9DBAA39534FA4485BE15537D3737E83A653CD6AC98CE6D33B737A7E30C567707',5,1,1797751807191,7258118400000,0);
CREATE TABLE cursors (
  mirror   TEXT PRIMARY KEY,
  revision INTEGER NOT NULL,
  stamp    INTEGER NOT NULL
);
INSERT INTO "cursors" VALUES('mirror',3,1117105442807392767);
CREATE TABLE editions (
  issuer TEXT PRIMARY KEY,
  number INTEGER NOT NULL,
  since  INTEGER NOT NULL
);
INSERT INTO "editions" VALUES('issuer',1797751807,1797751807214);
CREATE TABLE goose_db_version (
		id INTEGER PRIMARY KEY AUTOINCREMENT,
		version_id INTEGER NOT NULL,
		is_applied INTEGER NOT NULL,
		tstamp TIMESTAMP DEFAULT (datetime('now'))
	);
INSERT INTO "goose_db_version" VALUES(1,0,1,'2026-12-20 07:30:07');
INSERT INTO "goose_db_version" VALUES(2,1,1,'2026-12-20 07:30:07');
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
INSERT INTO "installations" VALUES('device',X'40A9F99A84BB8859F65087A67F6BE08537B38C1F95F4425D9B8EA5A88A0DA218',NULL,'','','9dbaa39534fa',1797751807196,0);
INSERT INTO "installations" VALUES('imported',NULL,'user','$2a$04$hash','192.0.2.0/24','',-62135596800000,0);
INSERT INTO "installations" VALUES('locked',X'BD4106123E659E259C401119D0C7EF0A221DF306A5A414B6FB6A579499962D26',NULL,'','','',1797751807203,1);
CREATE TABLE leases (
  receiver TEXT NOT NULL,
  duration INTEGER NOT NULL,
  stamp    INTEGER NOT NULL,
  holds    INTEGER NOT NULL,
  PRIMARY KEY (receiver, duration)
) WITHOUT ROWID;
CREATE TABLE records (
  installation TEXT NOT NULL REFERENCES installations (id),
  type         TEXT NOT NULL,
  name         TEXT NOT NULL,
  value        TEXT NOT NULL,
  expires      INTEGER,
  PRIMARY KEY (installation, type, name, value)
) WITHOUT ROWID;
INSERT INTO "records" VALUES('device','A','device.zone.test','192.0.2.1',NULL);
INSERT INTO "records" VALUES('device','TXT','device.zone.test','token',7258118400000);
CREATE TABLE revocations (
  issuer     TEXT NOT NULL,
  serial     TEXT NOT NULL,
  revoked_at INTEGER NOT NULL,
  reason     INTEGER NOT NULL,
  invalid_at INTEGER NOT NULL,
  comment    TEXT NOT NULL,
  PRIMARY KEY (issuer, serial)
) WITHOUT ROWID;
INSERT INTO "revocations" VALUES('issuer','abc',1767323045000,1,0,'lost');
CREATE INDEX records_by_expiry ON records (expires) WHERE expires IS NOT NULL;
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('goose_db_version',2);
COMMIT;
