-- Times are in milliseconds, by the database's clock. Tokens and sessions are stored only as SHA-256.

CREATE TABLE admin_tokens (
  name      TEXT PRIMARY KEY,
  hash      BYTEA NOT NULL UNIQUE,
  read_only BOOLEAN NOT NULL,
  created   BIGINT NOT NULL,
  last_used BIGINT NOT NULL
);

-- Logins to the admin page. One counts only while its token is in admin_tokens.
CREATE TABLE admin_sessions (
  hash       BYTEA PRIMARY KEY,
  token_hash BYTEA NOT NULL,
  expires    BIGINT NOT NULL
);
