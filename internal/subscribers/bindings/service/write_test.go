package service

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"softwired/internal/subscribers/bindings/cluster"
	"softwired/internal/subscribers/bindings/store"
	"softwired/internal/sys/logging"
)

func TestAWriteThatEtcdTookOutlastsAnOutageThatIsEnding(t *testing.T) {
	for why, wantOK := range map[error]bool{errors.New("no answer"): true, cluster.Divergence("restored"): false} {
		synctest.Test(t, func(t *testing.T) {
			log := &logging.Log{Logger: zap.NewNop()}
			c := &Replica{Table: &Table{log: log}}
			c.status.Store(&Status{})
			follower{c}.Interrupt(why, true)
			go func() {
				time.Sleep(time.Second)
				c.mu.Lock()
				defer c.mu.Unlock()
				c.mark = store.Mark{Revision: 7}
				c.changed.Notify()
			}()
			if err := c.await(t.Context(), 7, clusterTimeout); (err == nil) != wantOK {
				t.Errorf("%v: %v", why, err)
			}
			time.Sleep(time.Second)
		})
	}
}
