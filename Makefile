# Each target first installs the Debian packages that it needs, through sudo if you are not root.
SHELL := /bin/bash
export PATH := $(CURDIR)/.tools/go/bin:$(PATH):/usr/sbin:/sbin

# DPDK 24.11 lists a compiler flag that Go does not know to be harmless.
export CGO_CFLAGS_ALLOW := -mrtm
# The program and its tests share these, so that each package is compiled once.
FLAGS := -trimpath -buildmode=pie

SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=PATH,SOFTWIRED)
COMMIT := $(shell git describe --always --dirty --abbrev=12 2>/dev/null)
PREFIX ?= /usr/local
LINTER := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
RELEASED := ebbe4ed
UNITS = $$(go list ./... | grep -v /deploy/)

.PHONY: build demo test test-vm test-debian13 test-image test-upgrade test-console unit lab race fuzz cross lint docs
.PHONY: mutate bench bench-engine bench-ce soak deb image install uninstall clean

build: setup-build
	go build $(FLAGS) -ldflags '-X main.commit=$(COMMIT)' -o bin/softwired ./cmd/softwired
	go build $(FLAGS) -o bin/softwired-bench ./bench

demo: setup-$(if $(filter fleet console,$(MODE)),fleet,demo) build
	go build $(FLAGS) -o bin/lab ./deploy/lab
	$(SUDO) bin/lab -mode '$(MODE)'

test: unit lab

unit: setup-unit
	go test $(FLAGS) $(UNITS)

race: setup-unit
	go test -race -short $(UNITS)

LAB = SOFTWIRED=$(CURDIR)/bin/softwired go test $(FLAGS) -exec '$(SUDO) env' -count 1 -timeout 30m ./deploy/lab
lab: setup-test build
	$(LAB) -parallel 4 -skip '^Test(Packaged|Upgrade|Console)'

# The console in Chromium, on the network of its demo. The screenshots go to build/console.
test-console: setup-console build
	$(LAB) -run '^TestConsole'

# A fleet of the last release, which is built from git's history, is upgraded under traffic.
test-upgrade: setup-test build
	rm -rf build/released
	mkdir -p build/released
	git archive $(RELEASED) | tar -x -C build/released
	cd build/released && go build $(FLAGS) -o softwired ./cmd/softwired
	$(LAB) -run '^TestUpgrade'

# The image in a container, and the package as Ansible's role installs it.
test-image: setup-test image
	$(LAB) -run '^TestPackaged'

# The package under systemd, on emulated NICs. It needs no KVM.
test-vm: setup-vm deb
	lintian --fail-on error,warning build/softwired_*.deb
	$(SUDO) deploy/vm/qemu build/vm
	$(SUDO) deploy/vm/image build/softwired_*.deb build/vm
	go test $(FLAGS) -exec '$(SUDO) env' -count 1 -timeout 30m -v ./deploy/vm

test-debian13: setup-vm
	go mod download
	$(SUDO) deploy/vm/debian13 "$$(go env GOROOT)" "$$(go env GOMODCACHE)"

# Each fuzzer in turn, for FUZZTIME. Plain tests run their seeds.
FUZZTIME ?= 10m
fuzz: setup-build
	git grep -o '^func Fuzz[A-Za-z0-9]*' | while IFS=: read -r file target; do \
		go test -run NONE -fuzz "^$${target#func }$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 200x \
			"./$${file%/*}" || exit; done

# Deletes each check of the assembly in turn, and wants a test to fail.
mutate: setup-build
	go run ./internal/testkit/mutate $(ARGS)

cross: setup-build
	for target in linux/amd64 linux/arm64 linux/mipsle darwin/arm64; do \
		CGO_ENABLED=0 GOOS=$${target%/*} GOARCH=$${target#*/} go build -o /dev/null ./cmd/softwired || exit; done

lint: setup-lint
	test -x .tools/golangci-lint || GOBIN=$(CURDIR)/.tools go install $(LINTER)
	go vet $(FLAGS) ./...
	GOFLAGS="$$(go env GOFLAGS) $(FLAGS)" .tools/golangci-lint run
	git ls-files '*.go' | xargs go run $(FLAGS) ./internal/testkit/style
	git grep -lE '^#!/bin/(ba)?sh' | xargs shellcheck
	flake8 --max-line-length 120 bench
	mypy --strict --ignore-missing-imports --cache-dir /dev/null bench/internal/rig/profiles

# The pages that are made from the code. Their tests fail when they are out of date.
docs: setup-build
	UPDATE_DOCS=yes go test -count 1 -run TheManual ./cmd/softwired ./internal/mgmt

install: build
	$(if $(DESTDIR),,$(SUDO)) deploy/install bin/softwired '$(PREFIX)' '$(DESTDIR)'

uninstall:
	$(if $(DESTDIR),,$(SUDO)) deploy/uninstall '$(PREFIX)' '$(DESTDIR)'

deb: setup-deb build
	rm -f build/softwired_*.deb
	deploy/debian/build bin/softwired build

image: setup-image deb
	$(SUDO) deploy/image/build build/softwired_*.deb build

# For example: make bench ARGS='-config relay.toml -sizes imix'
bench: setup-bench build
	mkdir -p build/bench
	$(SUDO) bin/softwired-bench rig $(ARGS)

soak:
	$(MAKE) bench ARGS='-trials soak -workloads map-t -out build/soak $(ARGS)'

bench-engine: setup-build
	go test -run NONE -bench . ./relay ./internal/config

bench-ce: setup-bench build
	SOFTWIRED=$(CURDIR)/bin/softwired \
		go test -exec '$(SUDO) env' -run NONE -bench CE -benchtime 1x -count 3 ./deploy/lab

clean:
	rm -rf bin build .tools

setup-%:
	@deploy/setup $*
