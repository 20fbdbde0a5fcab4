#!/bin/sh
# Builds stand-ins for the public debian and postgres images from Debian's packages, for a machine
# that can reach no image registry. The first run needs root and debootstrap; Docker keeps the result.
set -eu
cd "$(dirname "$0")"

if ! docker image inspect rowcast-standin-debian >/dev/null 2>&1; then
	../../../.ci/install debootstrap
	work=$(mktemp -d)
	trap 'rm -rf --one-file-system "$work"' EXIT
	debootstrap --variant=minbase bookworm "$work/root" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"}
	rm "$work"/root/var/cache/apt/archives/*.deb
	# As in the public image, installing a package starts no service.
	printf '#!/bin/sh\nexit 101\n' >"$work/root/usr/sbin/policy-rc.d"
	chmod +x "$work/root/usr/sbin/policy-rc.d"
	tar -C "$work/root" -cf "$work/root.tar" .
	docker import "$work/root.tar" rowcast-standin-debian
fi

docker build ${DOCKER_BUILD_FLAGS:-} --tag rowcast-standin-postgres .
