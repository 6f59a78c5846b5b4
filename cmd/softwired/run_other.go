//go:build !linux || !cgo

package main

import (
	"context"
	"errors"

	"softwired/internal/sys/logging"
)

func runGateway() error { return errors.New("this build runs no relay") }

func runRelay(context.Context, string, bool, *logging.Log) error {
	return errors.New("this build has no DPDK; on Linux, make one with make build")
}
