#!/bin/sh
# Records a sale every second. Usage: writer.sh SELLER COMMAND..., where COMMAND takes SQL as its last argument.
set -u
seller=$1
shift

# The shell runs a trap between commands, so no write is under way once the writer has stopped.
trap 'exit 0' TERM INT
while :; do
	read -r id </proc/sys/kernel/random/uuid
	"$@" "INSERT INTO sales (id, sku, sold_by) VALUES ('$id', 'tea', '$seller')"
	sleep 1
done
