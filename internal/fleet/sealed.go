package fleet

import (
	"crypto/ecdh"
	"crypto/hpke"
	"encoding/json"

	"softwired/internal/api"
)

// A sealedTrace asks for packets. etcd keeps its history and is backed up, so they are encrypted (RFC 9180) for a key
// that only the asking relay has, and only while the trace lasts.
type sealedTrace struct {
	api.Trace

	Key []byte `json:"key"` // the public one
}

var keyKind = hpke.DHKEM(ecdh.X25519())

func (t *sealedTrace) seal(events []api.Event) ([]byte, error) {
	key, err := keyKind.NewPublicKey(t.Key)
	if err != nil {
		return nil, err
	}
	plain, _ := json.Marshal(events) // numbers and text cannot fail
	return hpke.Seal(key, hpke.HKDFSHA256(), hpke.AES128GCM(), nil, plain)
}

// unseal returns no events for what is empty or damaged.
func unseal(key hpke.PrivateKey, sealed []byte) (events []api.Event) {
	if plain, err := hpke.Open(key, hpke.HKDFSHA256(), hpke.AES128GCM(), nil, sealed); err == nil {
		_ = json.Unmarshal(plain, &events)
	}
	return events
}
