# Sourced by the scripts here.

# compose runs Docker Compose: the plugin, or else the older program.
if docker compose version >/dev/null 2>&1; then
	compose() { docker compose "$@"; }
else
	compose() { docker-compose "$@"; }
fi

fail() {
	echo "FAILED: $*" >&2
	exit 1
}

# await DESCRIPTION COMMAND... repeats the command until it succeeds, for three minutes at most.
await() {
	description=$1 deadline=$(($(date +%s) + 180))
	shift
	until "$@"; do
		[ "$(date +%s)" -lt "$deadline" ] || fail "timed out waiting until $description"
		sleep 1
	done
}
