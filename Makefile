VERSION   ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unversioned)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64
FUZZTIME  ?= 2m
# The packages whose tests make cover runs.
PACKAGES  ?= ./...

# Tests find the server here, so that it is built once and not by each package.
RACE_BINARY  := $(CURDIR)/bin/couchgate-test-race
PLAIN_BINARY := $(CURDIR)/bin/couchgate-test
# The race detector slows these libraries down many times over, and they only compute. SQLite and QuickJS are translated C.
# Add none that uses sync.Map: the linker would share its unwatched copy, and the detector report races that are none.
UNWATCHED   := modernc.org/sqlite/lib modernc.org/libquickjs regexp regexp/syntax golang.org/x/crypto/argon2 \
               golang.org/x/text/unicode/norm golang.org/x/text/internal/colltab go.yaml.in/yaml/v4/internal/libyaml \
               github.com/santhosh-tekuri/jsonschema/v6 github.com/tidwall/gjson couchgate/internal/store/embedded/collation
UNCHECKED   := -d=checkptr=0 -dwarf=false
RACE        := -race -gcflags='modernc.org/...=$(UNCHECKED)' $(foreach package,$(UNWATCHED),-gcflags='$(package)=-race=false $(UNCHECKED)')
# Tests spend much of their time waiting, so more of them run at once than a small machine has cores.
GO_TEST     := go test -vet=off -p=3 -parallel=4 -timeout=20m

# The packages that test from outside. They start in this order, so the slowest are named first.
OUTSIDE_PACKAGES := $(addprefix ./test/,rules client faults browser backend proxy data quotas teams ...)
# The tests of these mostly compute, and the race detector would make them up to ten times slower.
PLAIN_PACKAGES   := $(addprefix couchgate/internal/,store/embedded store/embedded/collation store/embedded/mango rules/index)
INSIDE_PACKAGES   = $(filter-out couchgate/test/% $(PLAIN_PACKAGES),$(shell go list ./...))
STORE_PACKAGES   := $(OUTSIDE_PACKAGES) ./internal/store/embedded ./internal/store/couch ./internal/feed

.PHONY: build test test-couchdb cover lint generate bench soak dist race-binary plain-binary with-couchdb node-packages chromium nginx

build:
	CGO_ENABLED=0 go build -ldflags "-X main.version=$(VERSION)" -o bin/couchgate ./cmd/couchgate

# From outside, the race detector watches the server and not the test.
test: node-packages chromium nginx race-binary plain-binary
	CGO_ENABLED=1 COUCHGATE_TEST_BINARY="$(RACE_BINARY)" $(GO_TEST) $(RACE) $(TESTFLAGS) $(INSIDE_PACKAGES)
	COUCHGATE_TEST_BINARY="$(RACE_BINARY)" COUCHGATE_TEST_PLAIN_BINARY="$(PLAIN_BINARY)" $(GO_TEST) $(TESTFLAGS) $(OUTSIDE_PACKAGES) $(PLAIN_PACKAGES)

# Uses the CouchDB at COUCHGATE_TEST_COUCHDB_URL, or else starts one. See test/withcouchdb.
test-couchdb: with-couchdb node-packages chromium nginx plain-binary
	COUCHGATE_TEST_BINARY="$(PLAIN_BINARY)" bin/withcouchdb $(GO_TEST) $(TESTFLAGS) $(STORE_PACKAGES)

# Counts the statements that any test reaches: in its own process, or in the servers and commands that it starts.
cover: COVER_DIR := $(CURDIR)/bin/cover
cover: COVER = -cover -coverpkg=$(shell go list -deps -f '{{if and .Module .Module.Main}}{{.ImportPath}}{{end}}' ./cmd/couchgate | paste -sd, -)
cover: node-packages chromium nginx
	rm -rf "$(COVER_DIR)" && mkdir -p "$(COVER_DIR)/counts"
	@go build -buildvcs=false $(COVER) -o "$(COVER_DIR)/couchgate" ./cmd/couchgate
	@COUCHGATE_TEST_BINARY="$(COVER_DIR)/couchgate" COUCHGATE_TEST_COVER_DIR="$(COVER_DIR)/counts" \
		go test -vet=off -count=1 -timeout=20m $(COVER) $(TESTFLAGS) $(PACKAGES) -args -test.gocoverdir="$(COVER_DIR)/counts" \
		>"$(COVER_DIR)/tests.log" || { cat "$(COVER_DIR)/tests.log"; exit 1; }
	go tool covdata percent -i="$(COVER_DIR)/counts"
	go tool covdata textfmt -i="$(COVER_DIR)/counts" -o "$(COVER_DIR)/profile.txt"
	go tool cover -html="$(COVER_DIR)/profile.txt" -o "$(COVER_DIR)/index.html"
	@go tool cover -func="$(COVER_DIR)/profile.txt" | tail -n 1

lint: node-packages
	go vet ./...
	go tool -modfile=tools/go.mod golangci-lint run ./...
	npx --no eslint .
	npx --no -- tsc --project . --checkJs

generate:
	go generate ./...

bench: node-packages
	go run ./bench $(BENCHFLAGS)

soak: node-packages chromium nginx race-binary
	CGO_ENABLED=1 COUCHGATE_SOAK=1 COUCHGATE_TEST_BINARY="$(RACE_BINARY)" go test $(RACE) -vet=off -count=1 -timeout=3h $(TESTFLAGS) ./...
	@set -e; git grep --untracked -o '^func Fuzz[[:alnum:]_]*' -- '*_test.go' | while IFS=': ' read -r file _ name; do \
		echo "$$name in $$file"; \
		go test -run='^$$' -fuzz="^$$name\$$" -fuzztime=$(FUZZTIME) -fuzzminimizetime=10s "./$$(dirname "$$file")"; \
	done

dist:
	deploy/dist.sh "$(VERSION)" $(PLATFORMS)

race-binary:
	CGO_ENABLED=1 go build -buildvcs=false $(RACE) -o "$(RACE_BINARY)" ./cmd/couchgate

plain-binary:
	go build -buildvcs=false -o "$(PLAIN_BINARY)" ./cmd/couchgate

with-couchdb:
	CGO_ENABLED=0 go build -buildvcs=false -o bin/withcouchdb ./test/withcouchdb

# npm ci would empty the target of a linked node_modules, which other checkouts may share.
node-packages:
	@command -v npm >/dev/null || { echo "Node.js 20 or later, with npm, is needed: the tests run PouchDB in it." >&2; exit 1; }
	@[ -L node_modules ] || [ node_modules/.package-lock.json -nt package-lock.json ] || npm ci

# apt_install installs a Debian package if it may, and otherwise fails with the advice in its second argument.
define apt_install
if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
	apt-get update -q && DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends $(1); \
else \
	echo "$(2) Debian: sudo apt-get install $(1)" >&2; exit 1; \
fi
endef

chromium:
	@for name in "$$COUCHGATE_TEST_CHROMIUM" chromium chromium-browser google-chrome; do \
		[ -n "$$name" ] && command -v "$$name" >/dev/null && exit 0; \
	done; \
	$(call apt_install,chromium,The browser tests need Chromium. Install it or set COUCHGATE_TEST_CHROMIUM to the path of Chrome or Chromium.)

# Debian puts it in /usr/sbin, which only root has on the PATH.
nginx:
	@PATH="$$PATH:/usr/sbin" command -v nginx >/dev/null && exit 0; \
	$(call apt_install,nginx,The test of deploy/nginx.conf needs nginx.)
