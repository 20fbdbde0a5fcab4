GO ?= go
STATICCHECK ?= $(GO) run honnef.co/go/tools/cmd/staticcheck@v0.8.2
# For example: make test TESTFLAGS='-race -run Conflict'
TESTFLAGS ?=

# These give SQLite FTS5 and the math functions, which an application's schema may use.
# Every target uses the same tags, because each other set compiles SQLite again.
TAGS := sqlite_fts5,sqlite_math_functions
# With this set, a test that needs the tags fails without them instead of being skipped.
export ROWCAST_NEED_TAGS := 1

.PHONY: build demo test race compat fuzz fifty soak torture sim-large cases-full dist dist-test compose-test lint postgres clean

build:
	$(GO) build -tags $(TAGS) -o bin/rowcast ./cmd/rowcast

demo: build
	bin/rowcast demo

test: postgres
	$(GO) test -tags $(TAGS) -timeout 40m $(TESTFLAGS) ./...

# Real sidecars with the race detector, through each of their services. RACE=. runs every test so.
RACE ?= TestWritesTravelBothWays|TestRowsAreRelayed|TestLazyTableInEachMode|TestThreeNodesCountToNinety|TestVerifyFinds|TestSmallEdge|TestSharedSettings
race: postgres
	$(GO) test -tags $(TAGS) ./e2e -count 1 -timeout 2h -race-program -patience 10m -run '$(RACE)'

# Builds the released commit from git, and holds the present program to its names, its stored state and its protocol.
RELEASE ?= 516e39fdc77270472ec9bfec08a97de7ec97eec8
compat: build postgres
	$(GO) test -tags $(TAGS) ./e2e/compat -count 1 -timeout 30m $(TESTFLAGS) -release $(RELEASE) -program $(CURDIR)/bin/rowcast

# Every fuzz target in turn. For example: make fuzz FUZZTIME=30s FUZZ=FuzzMessage
FUZZTIME ?= 10m
FUZZ ?= Fuzz
fuzz:
	@targets=$$(grep -ro --include='*_test.go' '^func $(FUZZ)[A-Za-z]*(f ' . | sed 's|/[^/]*:func |:|; s|(f $$||' | sort); \
	test -n "$$targets" || { echo "No fuzz target's name starts with $(FUZZ)." >&2; exit 1; }; \
	for target in $$targets; do \
		echo "$$target"; \
		$(GO) test -tags $(TAGS) $${target%:*} -run '^$$' -fuzz "^$${target#*:}\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 50x || exit 1; \
	done

# For example: make soak FIRST=50001 SEEDS=10000
soak:
	$(GO) test -tags $(TAGS) ./sidecar/internal/simtest/sim -v -timeout 0 -run 'TestSeeds$$' -first $(or $(FIRST),1) -seeds $(or $(SEEDS),50000)

# For example: make torture SEED=7 DURATION=1m
torture: postgres
	$(GO) test -tags $(TAGS) ./e2e/torture -v -count 1 -timeout 0 -seed $(or $(SEED),1) -duration $(or $(DURATION),30m)

sim-large:
	$(GO) test -tags $(TAGS) ./sidecar/internal/simtest/sim -v -timeout 0 -run TestLarge -nodes 1000 -rows 1000000

# The cases that go test scales down, at their full size and one at a time.
cases-full: postgres
	ROWCAST_FULL=1 $(GO) test -tags $(TAGS) ./e2e -v -timeout 2h -parallel 1 -run 'TestCase(2[3-7]|3[01])|TestFaultAPeer|TestLimitOfARow' -patience 10m

# Fifty real nodes that know one seed. It reports the memory and idle CPU of each.
fifty: build
	$(GO) test -tags $(TAGS) ./e2e -v -count 1 -run TestOverlayOutlivesItsSeed -overlay-nodes 50 -overlay-idle 10s -program $(CURDIR)/bin/rowcast

# A static program, a tarball, a .deb and checksums, in dist/. For example: make dist VERSION=v1.2.3
dist:
	GO=$(GO) deploy/package/dist.sh $(VERSION)

dist-test: dist
	GO=$(GO) deploy/package/test.sh

# Runs docker-compose.yml on images made from Debian's packages. It needs Docker, and root the first time.
compose-test: dist
	deploy/compose/test.sh dist/rowcast

lint:
	@unformatted=$$(gofmt -l .) && test -z "$$unformatted" || { echo "Run gofmt -w on:" $$unformatted >&2; exit 1; }
	$(GO) vet -tags $(TAGS) ./...
	$(STATICCHECK) -tags $(TAGS) ./...

# The tests start servers of their own, so they need only PostgreSQL's programs.
postgres:
	@command -v initdb >/dev/null || ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 || .ci/install postgresql

clean:
	rm -rf bin dist
