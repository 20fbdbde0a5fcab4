#!/bin/sh
# Starts PostgreSQL. The first start creates POSTGRES_DB and runs the SQL in /docker-entrypoint-initdb.d.
set -eu

if [ ! -s "$PGDATA/PG_VERSION" ]; then
	printf '%s\n' "$POSTGRES_PASSWORD" | initdb --no-sync --encoding UTF8 --locale C.UTF-8 --auth-local trust --auth-host scram-sha-256 --pwfile /dev/stdin
	echo 'host all all all scram-sha-256' >>"$PGDATA/pg_hba.conf"
	pg_ctl start --wait --options "-c listen_addresses=''"
	createdb "$POSTGRES_DB"
	for file in /docker-entrypoint-initdb.d/*.sql; do
		[ ! -e "$file" ] || psql --set ON_ERROR_STOP=1 --file "$file" "$POSTGRES_DB"
	done
	pg_ctl stop --wait
fi
exec postgres -c listen_addresses='*'
