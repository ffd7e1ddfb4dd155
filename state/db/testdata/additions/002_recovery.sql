CREATE TABLE service (
  one            BIGINT PRIMARY KEY,
  id             BIGINT NOT NULL,
  generation     BIGINT NOT NULL,
  replaces       TEXT NOT NULL,
  token_lifetime BIGINT NOT NULL
);
CREATE TABLE instance_leases (
  receiver TEXT NOT NULL,
  instance TEXT NOT NULL,
  duration BIGINT NOT NULL,
  stamp    BIGINT NOT NULL,
  holds    BIGINT NOT NULL,
  PRIMARY KEY (receiver, instance, duration)
);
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
INSERT INTO service VALUES (1, 255, 1, '00000000000000fe', 3600000);
INSERT INTO instance_leases VALUES ('ns', 'process', 5000, 7, 3);
INSERT INTO rewinds VALUES (9, 11, '192.0.2.1:7053', 1797751807464, 3, 2, FALSE);
INSERT INTO problems VALUES ('ns', 'refused', '192.0.2.1:7053', 'it serves another database', '00000000000000fe', 0, 1797751807464);
