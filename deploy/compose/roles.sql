-- Neither the sidecar nor the application is a superuser. See docs/manual/reference/trust.md.
\getenv sidecar_password SIDECAR_PASSWORD
\getenv writer_password WRITER_PASSWORD
CREATE ROLE rowcast LOGIN PASSWORD :'sidecar_password';
CREATE ROLE writer LOGIN PASSWORD :'writer_password';

CREATE SCHEMA rowcast AUTHORIZATION rowcast;
GRANT SET ON PARAMETER session_replication_role TO rowcast;
-- Only a node that joins empty needs this, to create the cluster's tables.
GRANT CREATE ON SCHEMA public TO rowcast;
