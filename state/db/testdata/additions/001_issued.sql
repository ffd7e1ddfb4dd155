CREATE TABLE issued (
  issuer        TEXT NOT NULL,
  serial        TEXT NOT NULL,
  name          TEXT NOT NULL,
  subject       TEXT NOT NULL,
  expires       BIGINT NOT NULL,
  held_by_index BOOLEAN NOT NULL,
  PRIMARY KEY (issuer, serial)
);
INSERT INTO issued VALUES ('issuer', 'abc', 'abe', '/CN=abe', 1893456000000, FALSE);
