#!/bin/sh
# Fills dist/ with a static program, a tarball, a .deb and their checksums. Usage: dist.sh [VERSION]
set -eu
cd "$(dirname "$0")/../.."
umask 022

SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH
# With no tag, the commit's time comes first so that a later build is an upgrade.
untagged="v0.0.0+$(date -u -d "@$SOURCE_DATE_EPOCH" +%Y%m%d%H%M%S).$(git describe --always --dirty=.dirty 2>/dev/null || echo source)"
version=${1:-$(git describe --tags --match 'v[0-9]*' --dirty 2>/dev/null || echo "$untagged")}
number=${version#v}
if ! echo "$number" | grep -Eqx '[0-9]([0-9A-Za-z.+-]*[0-9A-Za-z])?'; then
	echo "The version \"$version\" cannot name a package; use one like v1.2.3." >&2
	exit 2
fi
# To dpkg, 1.2.3+4.gabc (commits after a tag) follows 1.2.3, and 1.2.3~rc1 precedes it.
deb_version=$(echo "$number" | sed -E 's/-([0-9]+)-g/+\1.g/; s/-dirty$/+dirty/; s/-/~/g')
arch=$(dpkg --print-architecture)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
name=rowcast_${number}_linux_$arch
tree=$work/$name

mkdir -p "$tree/completions" "$work/dist"
deploy/package/static.sh "$version" "$tree/rowcast"
"$tree/rowcast" completion bash >"$tree/completions/rowcast.bash"
"$tree/rowcast" completion zsh >"$tree/completions/_rowcast"
"$tree/rowcast" completion fish >"$tree/completions/rowcast.fish"
mkdir "$tree/deploy"
cp -R deploy/systemd deploy/kubernetes deploy/prometheus "$tree/deploy"
find docs -type f ! -name '*.go' -exec cp --parents -t "$tree" {} +
find . -maxdepth 1 \( -name LICENSE -o -name README.md -o -name CONTRIBUTING.md \) -exec cp -t "$tree" {} +
tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -czf "$work/dist/$name.tar.gz" "$name"

deb=$work/deb
install -D "$tree/rowcast" "$deb/usr/bin/rowcast"
place() { install -D -m 644 "$tree/$1" "$deb/$2"; }
place completions/rowcast.bash usr/share/bash-completion/completions/rowcast
place completions/_rowcast usr/share/zsh/vendor-completions/_rowcast
place completions/rowcast.fish usr/share/fish/vendor_completions.d/rowcast.fish
place deploy/systemd/rowcast.service lib/systemd/system/rowcast.service
place deploy/systemd/rowcast.yaml etc/rowcast/rowcast.yaml
place LICENSE usr/share/doc/rowcast/copyright
cp -R "$tree/docs" "$tree/deploy" "$deb/usr/share/doc/rowcast"
size=$(du -sk --apparent-size "$deb" | cut -f1)
install -D -t "$deb/DEBIAN" deploy/package/debian/postinst deploy/package/debian/prerm deploy/package/debian/postrm
echo /etc/rowcast/rowcast.yaml >"$deb/DEBIAN/conffiles"
sed "s/@VERSION@/$deb_version/; s/@ARCH@/$arch/; s/@SIZE@/$size/" deploy/package/debian/control >"$deb/DEBIAN/control"
dpkg-deb --root-owner-group -Zgzip -z6 --build "$deb" "$work/dist/rowcast_${deb_version}_$arch.deb" >/dev/null

cp "$tree/rowcast" "$work/dist"
(cd "$work/dist" && sha256sum rowcast* >SHA256SUMS)
rm -rf dist
mv "$work/dist" dist
cat dist/SHA256SUMS
