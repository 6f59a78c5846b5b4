//go:build !linux

package main

import (
	"context"
	"errors"

	"go.uber.org/zap"
)

var errNotLinux = errors.New("this needs Linux; check, lookup, plan and replay work here")

func runRelay(context.Context, string, *zap.Logger) error { return errNotLinux }
