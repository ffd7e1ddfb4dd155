-- What a private CA has issued. Issuers and serials are as in the table revocations, and times are Unix milliseconds.
CREATE TABLE issued (
  issuer        TEXT NOT NULL,
  serial        TEXT NOT NULL,
  name          TEXT NOT NULL,
  subject       TEXT NOT NULL,
  expires       BIGINT NOT NULL,
  held_by_index BOOLEAN NOT NULL,
  PRIMARY KEY (issuer, serial)
);
