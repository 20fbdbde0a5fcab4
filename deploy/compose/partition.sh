#!/bin/sh
# Cuts the kiosk off from the running cluster of docker-compose.yml, writes on both sides, heals the
# network, and checks the tables of all four databases. It can be run again and again.
set -eu
cd "$(dirname "$0")/../.."
. deploy/compose/compose.sh

container() {
	compose ps -q "$1" | grep . || fail "$1 does not run; start the cluster with: docker compose up --detach"
}
hq=$(container hq)
hq_db=$(container hq-db)
depot_db=$(container depot-db)
shop=$(container shop)
kiosk=$(container kiosk)
hq_writer=$(container hq-writer)
kiosk_writer=$(container kiosk-writer)
network=$(docker inspect --format '{{index .Config.Labels "com.docker.compose.project"}}_cluster' "$kiosk")

# sql NODE STATEMENT uses the database's own shell, as an application would.
sql() {
	case $1 in
	hq) docker exec "$hq_db" psql -qAt -U postgres -c "$2" store ;;
	depot) docker exec "$depot_db" psql -qAt -U postgres -c "$2" store ;;
	shop) docker exec "$shop" sqlite3 -cmd '.timeout 5000' /data/store.db "$2" ;;
	kiosk) docker exec "$kiosk" sqlite3 -cmd '.timeout 5000' /data/store.db "$2" ;;
	esac
}
has_sale() { [ "$(sql "$1" "SELECT count(*) FROM sales WHERE id = '$2'")" = 1 ]; }
lacks_sale() { [ "$(sql "$1" "SELECT count(*) FROM sales WHERE id = '$2'")" = 0 ]; }
rows() { sql "$1" 'SELECT sku, name, cents FROM products' && sql "$1" 'SELECT id, sku, sold_by FROM sales'; }
is_healthy() { [ "$(docker inspect --format '{{.State.Health.Status}}' "$1")" = healthy ]; }
is_cut_off() { docker exec "$kiosk" rowcast status --json | grep -q '"cut_off": true'; }
is_in_sync() { docker exec "$hq" rowcast wait | grep '^In sync:' | grep depot | grep shop | grep kiosk; }
has_conflict() { docker exec "$hq" rowcast conflicts --json | grep -q "$1"; }
heal() { docker network connect --alias kiosk "$network" "$kiosk"; }

for node in "$hq" "$(container depot)" "$shop" "$kiosk"; do
	await "every node is healthy" is_healthy "$node"
done
await "the nodes are in sync" is_in_sync
run=$(date +%s)

echo "== Cutting the kiosk off"
docker network disconnect "$network" "$kiosk"
trap heal EXIT
trap 'exit 1' INT TERM
await "the kiosk says that it is cut off" is_cut_off

echo "== Writing on both sides: a sale each, and two names for one product"
sql hq "INSERT INTO sales VALUES ('hq-$run', 'bun', 'hq'); UPDATE products SET name = 'Earlier bun $run' WHERE sku = 'bun'"
sql kiosk "INSERT INTO sales VALUES ('kiosk-$run', 'bun', 'kiosk'); UPDATE products SET name = 'Later bun $run' WHERE sku = 'bun'"
await "the shop has hq's sale" has_sale shop "hq-$run"
lacks_sale kiosk "hq-$run" && lacks_sale hq "kiosk-$run" || fail "a sale crossed the partition"

echo "== Healing"
heal
trap 'docker start "$hq_writer" "$kiosk_writer" >/dev/null' EXIT
await "hq has the kiosk's sale" has_sale hq "kiosk-$run"

echo "== Stopping the writers for a moment, to compare the tables"
docker stop "$hq_writer" "$kiosk_writer" >/dev/null
await "the nodes are in sync" is_in_sync
expected=$(rows hq | sort)
for row in "hq-$run|bun|hq" "kiosk-$run|bun|kiosk" "bun|Later bun $run|" '-.*-.*|tea|hq' '-.*-.*|tea|kiosk'; do
	echo "$expected" | grep -q -e "$row" || fail "hq has no row like $row"
done
for node in depot shop kiosk; do
	[ "$(rows $node | sort)" = "$expected" ] || fail "the rows of $node differ from hq's"
done
await "the write that lost is in the conflict log" has_conflict "Earlier bun $run"
docker exec "$hq" rowcast verify
echo "OK: all four databases hold the same $(echo "$expected" | wc -l) rows. The later name won, and the earlier is in the conflict log."
