#!/bin/sh
# Runs docker-compose.yml and partition.sh on stand-in images, and removes the containers and volumes.
# Usage: test.sh STATIC-PROGRAM
set -eu
program=$(realpath "$1")
cd "$(dirname "$0")/../.."
. deploy/compose/compose.sh

export COMPOSE_PROJECT_NAME="rowcast-test-$$" COMPOSE_HTTP_TIMEOUT=300
export POSTGRES_IMAGE=rowcast-standin-postgres ROWCAST_IMAGE=rowcast-standin
export ROWCAST_HTTP_TOKEN="token-of-$COMPOSE_PROJECT_NAME"
export DASHBOARD_PORT=0 # any that is free

context=$(mktemp -d)
finish() {
	[ $? -eq 0 ] || compose logs --tail 30
	compose down --volumes
	rm -rf "$context"
}
trap finish EXIT
trap 'exit 1' INT TERM

# The Dockerfile's own runtime stage, with the given program in place of the build stage's.
deploy/compose/standin/build.sh
docker build ${DOCKER_BUILD_FLAGS:-} --target runtime --build-arg BASE_IMAGE=rowcast-standin-debian --tag rowcast-standin-runtime - <deploy/Dockerfile
cp "$program" "$context/rowcast"
printf 'FROM rowcast-standin-runtime\nCOPY rowcast /usr/local/bin/rowcast\n' >"$context/Dockerfile"
docker build --tag "$ROWCAST_IMAGE" "$context"

compose up --detach --no-build
deploy/compose/partition.sh

[ "$(compose exec -T hq id -u)" -gt 0 ] || fail "the node runs as root"
address=$(compose port hq 2335)
[ "${address%:*}" = 127.0.0.1 ] || fail "the dashboard is published on $address"
get() { curl --silent --noproxy '*' "$@"; }
get --fail --header "Authorization: Bearer $ROWCAST_HTTP_TOKEN" "http://$address/" | grep -qi '<title>.*rowcast' || fail "no dashboard at $address"
[ "$(get --output /dev/null --write-out '%{http_code}' "http://$address/v1/status")" = 401 ] || fail "the API answers without its token"
echo "OK: the dashboard is on loopback, and the API needs its token."
