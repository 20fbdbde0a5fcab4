# The options of rowcast.service: see /usr/share/doc/rowcast/docs/manual/reference/configuration.md.
# Anyone may read this file. Put a password in /etc/rowcast/environment, as PGPASSWORD=...

# One of these is required. For SQLite, run the service as the file's owner: see `systemctl cat rowcast`.
#db: postgres://rowcast@localhost/shop
#db: /srv/app/app.db

# The same on every node; `rowcast secret` makes one. Without it the node keeps to loopback.
#secret_file: /etc/rowcast/secret

# Any one node of the cluster. The first node names none.
#peers: [db2.example.com]

log:
  level: info
