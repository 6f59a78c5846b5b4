//go:build cgo

package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"softwired/internal/control/change"
	"softwired/internal/daemon"
	"softwired/internal/mgmt/gateway"
	"softwired/internal/sys/logging"
)

func runGateway() error { return gateway.Main() }

func runRelay(ctx context.Context, path string, force bool, log *logging.Log) error {
	// Caught before the config is read, which can take seconds.
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	from, err := change.Load(path, force)
	if err != nil || ctx.Err() != nil {
		return err
	}
	return daemon.Run(ctx, from, release, log, hangup)
}
