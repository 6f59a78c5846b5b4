# Each target first installs the Debian packages that it needs, through sudo if you are not root.
SHELL := /bin/bash
export PATH := $(CURDIR)/.tools/go/bin:$(PATH):/usr/sbin:/sbin

SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=PATH,SOFTWIRED)
COMMIT := $(shell git describe --always --dirty --abbrev=12 2>/dev/null)
PREFIX ?= /usr/local
LINTER := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
UNITS = $$(go list ./... | grep -v /deploy/lab)

.PHONY: build demo test unit lab cross lint install clean

build: setup-build
	go build -trimpath -ldflags '-X softwired/internal/version.commit=$(COMMIT)' -o bin/softwired ./cmd/softwired

demo: setup-demo build
	go build -o bin/lab ./deploy/lab
	$(SUDO) bin/lab

test: unit lab cross

unit: setup-test
	go test $(UNITS)
	go test -race -short $(UNITS)

lab: setup-test build
	SOFTWIRED=$(CURDIR)/bin/softwired go test -exec '$(SUDO) env' -count 1 -timeout 30m ./deploy/lab

cross: setup-build
	for target in linux/amd64 linux/arm64 linux/mipsle darwin/arm64; do \
		CGO_ENABLED=0 GOOS=$${target%/*} GOARCH=$${target#*/} go build -o /dev/null ./cmd/softwired || exit; done

lint: setup-lint
	test -x .tools/golangci-lint || GOBIN=$(CURDIR)/.tools go install $(LINTER)
	go vet ./...
	.tools/golangci-lint run
	git grep -lE '^#!/bin/(ba)?sh' | xargs shellcheck

install: build
	$(if $(DESTDIR),,$(SUDO)) install -D bin/softwired $(DESTDIR)$(PREFIX)/bin/softwired

clean:
	rm -rf bin .tools

setup-%:
	@deploy/setup $*
