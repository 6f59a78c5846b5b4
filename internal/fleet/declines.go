package fleet

import (
	"context"
	"encoding/hex"
	"time"

	"softwired/internal/store/etcd"
	"softwired/internal/subscribers/bindings"
)

// declines are the leases that any relay's clients have declined. etcd ends each when its time is up.
type declines struct {
	mirror *etcd.Mirror
	keys   *etcd.Table[struct{}]
}

func (d declines) Declare(key bindings.Key, period time.Duration) {
	ctx := context.Background()
	// If that fails, another relay may offer it once more, and is declined in turn.
	if lease, err := d.mirror.Grant(ctx, period); err == nil {
		_ = d.mirror.Write(ctx, nil, d.keys.Put(hex.EncodeToString(key[:]), struct{}{}, lease))
	}
}

func (d declines) Has(key bindings.Key) bool {
	return d.keys.Get(hex.EncodeToString(key[:])).Revision != 0
}
