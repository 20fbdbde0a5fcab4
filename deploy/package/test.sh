#!/bin/sh
# Installs rowcast as users do, outside the checkout, and runs its demo: from the tarball and the .deb
# in dist/, and with go install from the last commit. Nothing is installed on this machine.
set -eu
cd "$(dirname "$0")/../.."
checkout=$PWD
module=github.com/rowcast/rowcast

fail() {
	echo "FAILED: $*" >&2
	exit 1
}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp dist/* "$work"
cd "$work"

echo "== Checksums and the tarball"
sha256sum --check SHA256SUMS
if readelf --program-headers rowcast | grep -q INTERP; then
	fail "the program is not static"
fi
tar -xzf rowcast_*.tar.gz
cmp rowcast rowcast_*/rowcast
number=$(echo rowcast_*.tar.gz | cut -d_ -f2)
./rowcast version | grep -F "$number" || fail "the program does not know that it is version $number"

echo "== The .deb, unpacked"
dpkg-deb --extract rowcast_*.deb unpacked
cmp rowcast unpacked/usr/bin/rowcast
bash -c '. unpacked/usr/share/bash-completion/completions/rowcast && complete -p rowcast'
grep -q '^#compdef rowcast' unpacked/usr/share/zsh/vendor-completions/_rowcast
grep -q '^complete -c rowcast' unpacked/usr/share/fish/vendor_completions.d/rowcast.fish
if command -v systemd-analyze >/dev/null; then
	sed "s|/usr/bin/rowcast|$work/unpacked&|" unpacked/lib/systemd/system/rowcast.service >rowcast.service
	# It exits with 0 after a mere warning, such as one of an unknown key.
	complaints=$(systemd-analyze verify ./rowcast.service 2>&1) && ! echo "$complaints" | grep -q rowcast || fail "$complaints"
	echo "systemd accepts the unit."
else
	echo "Skipped: no systemd-analyze to check the unit."
fi

image=${BASE_IMAGE:-rowcast-standin-debian}
if docker image inspect "$image" >/dev/null 2>&1; then
	echo "== The .deb, installed in $image"
	docker run --rm --network none --volume "$work:/dist:ro" "$image" sh -euc '
		dpkg --install /dist/*.deb
		runuser -u rowcast -- rowcast demo
		dpkg --purge rowcast
		[ ! -e /usr/bin/rowcast ] && [ ! -e /etc/rowcast ]'
else
	echo "Skipped: Docker has no image $image to install the .deb in. Running the unpacked program."
	unpacked/usr/bin/rowcast demo
fi

echo "== go install, with git taking the module from file://$checkout"
GOBIN="$work/gobin" GOPRIVATE=${module%/*} GIT_ALLOW_PROTOCOL=file \
	GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0="url.file://$checkout.insteadOf" GIT_CONFIG_VALUE_0="https://$module" \
	"${GO:-go}" install -tags sqlite_fts5,sqlite_math_functions "$module/cmd/rowcast@$(git -C "$checkout" rev-parse HEAD)"
gobin/rowcast version
gobin/rowcast demo
echo "OK: the .deb and go install both run the demo."
