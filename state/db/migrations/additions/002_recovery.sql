-- Times and durations are in milliseconds, and times are by the database's clock.

-- One row. The id is the history's first stamp, so that a backup from before this table gets the same one.
CREATE TABLE service (
  one            BIGINT PRIMARY KEY,
  id             BIGINT NOT NULL,
  generation     BIGINT NOT NULL,
  replaces       TEXT NOT NULL,
  token_lifetime BIGINT NOT NULL
);
INSERT INTO service
  SELECT 1, stamp, 0, '', 3600000 FROM changes WHERE revision = (SELECT min(revision) FROM changes)
  ON CONFLICT DO NOTHING;

-- As the table leases, but with a row for each process that has shown the receiver's key.
CREATE TABLE instance_leases (
  receiver TEXT NOT NULL,
  instance TEXT NOT NULL,
  duration BIGINT NOT NULL,
  stamp    BIGINT NOT NULL,
  holds    BIGINT NOT NULL,
  PRIMARY KEY (receiver, instance, duration)
);

-- Positions that a name server had reached and that this database does not have.
CREATE TABLE rewinds (
  revision     BIGINT NOT NULL,
  stamp        BIGINT NOT NULL,
  nameserver   TEXT NOT NULL,
  noticed      BIGINT NOT NULL,
  latest       BIGINT NOT NULL,
  tokens       BIGINT NOT NULL,
  acknowledged BOOLEAN NOT NULL,
  PRIMARY KEY (revision, stamp)
);

-- What senders find wrong at name servers. A sender renews a row for as long as it holds.
CREATE TABLE problems (
  receiver   TEXT NOT NULL,
  kind       TEXT NOT NULL,
  nameserver TEXT NOT NULL,
  detail     TEXT NOT NULL,
  serves     TEXT NOT NULL,
  generation BIGINT NOT NULL,
  expires    BIGINT NOT NULL,
  PRIMARY KEY (receiver, kind)
);
