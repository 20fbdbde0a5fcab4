#!/bin/sh
# Builds a static rowcast for this Linux machine's architecture. Usage: static.sh VERSION OUTPUT
set -eu

# The sqlite tags give SQLite FTS5 and the math functions, which an application's schema may use.
# The other two keep name and user look-ups out of glibc, which would load shared libraries for them.
# The linker still warns of dlopen, which SQLite has for extensions; rowcast loads none.
CGO_ENABLED=1 exec "${GO:-go}" build -trimpath -tags sqlite_fts5,sqlite_math_functions,netgo,osusergo -o "$2" \
	-ldflags "-s -w -linkmode external -extldflags -static -X github.com/rowcast/rowcast/internal/release.stamped=$1" \
	./cmd/rowcast
