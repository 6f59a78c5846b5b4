package etcd

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"slices"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// A blob is a value that may be too large for etcd. It is gzipped, and cut into the keys _blobs/NAME/0000 and on.
const (
	partSize    = 512 << 10
	largestBlob = 1 << 30
)

func (c *Conn) blobPrefix(name string) string { return c.Prefix + "_blobs/" + name + "/" }

// PutBlob writes a blob of a new name, as long as the conditions hold. Tell others of it only afterwards.
func (c *Conn) PutBlob(ctx context.Context, name string, data []byte, lease Lease, only ...Cmp) error {
	var packed bytes.Buffer
	packer, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed)
	_, _ = packer.Write(data) // memory takes anything
	_ = packer.Close()
	number := 0
	for part := range slices.Chunk(packed.Bytes(), partSize) {
		key := fmt.Sprintf("%s%04d", c.blobPrefix(name), number)
		if _, err := c.Commit(ctx, only, clientv3.OpPut(key, string(part), clientv3.WithLease(lease))); err != nil {
			return err
		}
		number++
	}
	return nil
}

// Blob reads one. If it is not whole, gzip's checksum says so.
func (c *Conn) Blob(ctx context.Context, name string) ([]byte, error) { return c.BlobAt(ctx, name, 0) }

// BlobAt reads one as it was at a revision, or with 0, is now.
func (c *Conn) BlobAt(ctx context.Context, name string, revision int64) (data []byte, err error) {
	var packed bytes.Buffer
	_, err = c.Scan(ctx, Under(c.blobPrefix(name)), revision, func(kv *mvccpb.KeyValue) error {
		_, err := packed.Write(kv.Value)
		return err
	})
	if err != nil {
		return nil, err
	}
	unpacker, err := gzip.NewReader(&packed)
	if err == nil {
		data, err = io.ReadAll(io.LimitReader(unpacker, largestBlob))
	}
	if err != nil {
		return nil, fmt.Errorf("etcd lacks some of %s: %w", c.blobPrefix(name), err)
	}
	return data, nil
}

// DeleteBlob returns the operation that removes one.
func (c *Conn) DeleteBlob(name string) Op {
	return clientv3.OpDelete(c.blobPrefix(name), clientv3.WithPrefix())
}
