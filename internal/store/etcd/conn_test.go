package etcd_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"softwired/internal/store/etcd"
	"softwired/internal/testkit/member"
)

func TestAnEtcdOverItsQuotaIsNamedToThoseWhoDoNotWriteToo(t *testing.T) {
	endpoint := member.Start(t, "--quota-backend-bytes", "1000000")
	writer, reader := member.Connect(t, endpoint), member.Connect(t, endpoint)
	var err error
	for end := time.Now().Add(time.Minute); !errors.Is(err, etcd.ErrFull) && time.Now().Before(end); {
		_, err = writer.Commit(t.Context(), nil, clientv3.OpPut("key", strings.Repeat("x", 100000)))
	}
	reader.CheckQuota(t.Context())
	if !writer.IsFull() || !reader.IsFull() || !strings.Contains(fmt.Sprint(err), "alarm disarm") {
		t.Errorf("%v; the writer says %v, and the reader %v", err, writer.IsFull(), reader.IsFull())
	}
}
