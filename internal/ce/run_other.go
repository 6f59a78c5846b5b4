//go:build !linux

package ce

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"softwired/internal/config"
)

// Run fails on this system.
func Run(context.Context, *config.Config, *zap.Logger) error { return errors.New("the CE needs Linux") }
