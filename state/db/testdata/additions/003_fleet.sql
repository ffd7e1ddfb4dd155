CREATE TABLE fleet (
  id              TEXT PRIMARY KEY,
  created         BIGINT NOT NULL,
  code            TEXT NOT NULL,
  disabled        BOOLEAN NOT NULL,
  inherited       BOOLEAN NOT NULL,
  labels          TEXT NOT NULL,
  report          TEXT NOT NULL,
  reported        BIGINT NOT NULL,
  first_published BIGINT NOT NULL,
  published       BIGINT NOT NULL,
  state           TEXT NOT NULL,
  conditions      TEXT NOT NULL,
  expires         BIGINT NOT NULL,
  due             BIGINT NOT NULL,
  urgency         BIGINT NOT NULL
);
CREATE INDEX fleet_by_due ON fleet (due) WHERE due > 0;
CREATE INDEX fleet_by_urgency ON fleet (urgency) WHERE urgency > 0;
CREATE TABLE fleet_tags (
  tag TEXT NOT NULL,
  id  TEXT NOT NULL,
  PRIMARY KEY (tag, id)
);
CREATE TABLE fleet_counts (
  day   BIGINT NOT NULL,
  state TEXT NOT NULL,
  n     BIGINT NOT NULL,
  PRIMARY KEY (day, state)
);
CREATE TABLE fleet_history (
  id     TEXT NOT NULL,
  number BIGINT NOT NULL,
  at     BIGINT NOT NULL,
  actor  TEXT NOT NULL,
  action TEXT NOT NULL,
  detail TEXT NOT NULL,
  PRIMARY KEY (id, number)
);
CREATE TABLE fleet_codes (
  id      TEXT PRIMARY KEY,
  name    TEXT NOT NULL,
  reclaim BOOLEAN NOT NULL,
  labels  TEXT NOT NULL,
  actor   TEXT NOT NULL
);
CREATE INDEX fleet_codes_by_name ON fleet_codes (name);
CREATE TABLE fleet_spending (
  id     TEXT NOT NULL,
  kind   TEXT NOT NULL,
  tokens TEXT NOT NULL,
  at     BIGINT NOT NULL,
  PRIMARY KEY (id, kind, tokens)
);
CREATE INDEX fleet_spending_by_time ON fleet_spending (kind, at);
INSERT INTO fleet VALUES ('device', 1767323045000, '', FALSE, TRUE, '{"site":"Oslo"}',
  '{"version":"v1.2.3","certificates":[{"name":"web","ok":true,"state":"valid","not_after":"2026-03-01T00:00:00Z","served":"yes","rehearsal":"passed"}]}',
  1767323045000, 1767323045000, 1767323045000, 'ok', '', 1772323200000, 1767582245000, 0);
INSERT INTO fleet_tags VALUES ('state:ok', 'device'), ('label:site=Oslo', 'device'), ('text:oslo', 'device');
INSERT INTO fleet_counts VALUES (0, 'ok', 1), (20513, '', 1);
INSERT INTO fleet_history VALUES ('gone', 1, 1767323045000, 'command line', 'deleted', '');
INSERT INTO fleet_codes VALUES ('0123456789ab', 'kitchen', FALSE, '', 'command line');
INSERT INTO fleet_spending VALUES ('device', 'first', '00112233445566778899aabb', 1767323045000);
