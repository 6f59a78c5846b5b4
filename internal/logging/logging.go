// Package logging makes the logs of the commands that keep running.
package logging

import (
	"fmt"
	"io"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// Each message may appear this often in this time. Further ones are left out.
const (
	repeats = 10
	window  = 10 * time.Second
)

// A Log never floods, but for its Audit, which has every line at any level, once Sync is called.
type Log struct {
	*zap.Logger
	Audit *zap.Logger
}

// New returns a log.
func New(w io.Writer, format, level string) (*Log, error) {
	least, err := zapcore.ParseLevel(level)
	if err != nil || least > zapcore.ErrorLevel {
		return nil, fmt.Errorf("there is no --log-level %q; use debug, info, warn or error", level)
	}
	keys := zap.NewProductionEncoderConfig()
	keys.TimeKey, keys.EncodeTime = "time", zapcore.TimeEncoderOfLayout("2006-01-02T15:04:05.000Z07:00")
	var encoder zapcore.Encoder
	switch format {
	case "text":
		encoder = zapcore.NewConsoleEncoder(keys)
	case "json":
		encoder = zapcore.NewJSONEncoder(keys)
	default:
		return nil, fmt.Errorf("there is no --log-format %q; use text or json", format)
	}
	out := zapcore.Lock(zapcore.AddSync(struct{ io.Writer }{w})) // the wrapper hides a file's Sync, which would be an fsync
	core, audit := zapcore.NewCore(encoder, out, least), zapcore.NewCore(encoder, &zapcore.BufferedWriteSyncer{WS: out}, zapcore.InfoLevel)
	if least > zapcore.DebugLevel {
		core = zapcore.NewSamplerWithOptions(core, window, repeats, 0)
	}
	return &Log{zap.New(core), zap.New(audit).Named("audit")}, nil
}
