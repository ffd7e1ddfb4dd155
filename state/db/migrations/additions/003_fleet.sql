-- Times are Unix milliseconds, and 0 where there is none.

-- A row for each installation. The columns up to disabled are copies from the table installations,
-- and those from state on follow from the others.
CREATE TABLE fleet (
  id              TEXT PRIMARY KEY,
  created         BIGINT NOT NULL,
  code            TEXT NOT NULL,
  disabled        BOOLEAN NOT NULL,
  inherited       BOOLEAN NOT NULL, -- it may have published where no record was kept
  labels          TEXT NOT NULL,    -- JSON, or empty
  report          TEXT NOT NULL,    -- JSON, or empty
  reported        BIGINT NOT NULL,
  first_published BIGINT NOT NULL,
  published       BIGINT NOT NULL,
  state           TEXT NOT NULL,
  conditions      TEXT NOT NULL,    -- those of expiring, failing and silent that hold
  expires         BIGINT NOT NULL,
  due             BIGINT NOT NULL,  -- when time alone will change state or conditions
  urgency         BIGINT NOT NULL   -- the lowest needs attention first; 0 needs none
);
CREATE INDEX fleet_by_due ON fleet (due) WHERE due > 0;
CREATE INDEX fleet_by_urgency ON fleet (urgency) WHERE urgency > 0;

-- What filters look up: state:ok, is:silent, code:<id>, label:<key>=<value>, text:<value or domain>.
CREATE TABLE fleet_tags (
  tag TEXT NOT NULL,
  id  TEXT NOT NULL,
  PRIMARY KEY (tag, id)
);

-- How many rows of fleet have a state (day is 0), or expire on a day since 1970 (state is empty).
CREATE TABLE fleet_counts (
  day   BIGINT NOT NULL,
  state TEXT NOT NULL,
  n     BIGINT NOT NULL,
  PRIMARY KEY (day, state)
);

-- It outlives the installation. A name whose history has "deleted" is retired.
CREATE TABLE fleet_history (
  id     TEXT NOT NULL,
  number BIGINT NOT NULL,
  at     BIGINT NOT NULL,
  actor  TEXT NOT NULL,
  action TEXT NOT NULL,
  detail TEXT NOT NULL,
  PRIMARY KEY (id, number)
);

-- More about rows of the table codes.
CREATE TABLE fleet_codes (
  id      TEXT PRIMARY KEY,
  name    TEXT NOT NULL,
  reclaim BOOLEAN NOT NULL,
  labels  TEXT NOT NULL,
  actor   TEXT NOT NULL
);
CREATE INDEX fleet_codes_by_name ON fleet_codes (name);

-- The budget's ledger. A kind is first, renewal, probe or waiting, and tokens is a digest of their values.
CREATE TABLE fleet_spending (
  id     TEXT NOT NULL,
  kind   TEXT NOT NULL,
  tokens TEXT NOT NULL,
  at     BIGINT NOT NULL,
  PRIMARY KEY (id, kind, tokens)
);
CREATE INDEX fleet_spending_by_time ON fleet_spending (kind, at);
