package console

import (
	"fmt"
	"html/template"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"softwired/internal/api"
	"softwired/internal/config/model"
	"softwired/internal/control/monitor/flood"
	"softwired/internal/tools/diagnose"
	"softwired/internal/tools/lookup"
)

// functions put values into words, for the pages.
var functions = template.FuncMap{
	"address":  diagnose.AddressText,
	"source":   diagnose.SourceText,
	"ago":      diagnose.Ago,
	"override": lookup.OverrideText,
	"metric":   api.Metric,
	"madeOf":   func(f api.Flood) string { return flood.MadeOf(&f) },
	"rate":     func(bitsPerSecond uint64) string { return model.BitRate(bitsPerSecond).String() + "bit/s" },
	"count":    func(n uint64) string { return humanize.Comma(int64(n)) },
	"percent":  func(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) },
	"utc":      func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") },
	"words":    func(state api.State) string { return strings.ReplaceAll(string(state), "_", " ") },
	"list":     func(items ...any) []any { return items },
	"home": func(h *api.Holder) string {
		prefix, _ := h.Access()
		return prefix.String()
	},
}
