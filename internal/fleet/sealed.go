package fleet

import (
	"crypto/ecdh"
	"crypto/hpke"
	"encoding/json"
)

// etcd keeps its history and is backed up. So what names a subscriber, or has its packets, is encrypted (RFC 9180) for
// a key that only the asking relay has, and only while it waits for the answers.

var keyKind = hpke.DHKEM(ecdh.X25519())

func seal(public []byte, value any) ([]byte, error) {
	key, err := keyKind.NewPublicKey(public)
	if err != nil {
		return nil, err
	}
	plain, err := json.Marshal(value)
	if err != nil {
		return nil, err
	}
	return hpke.Seal(key, hpke.HKDFSHA256(), hpke.AES128GCM(), nil, plain)
}

func unseal[T any](key hpke.PrivateKey, sealed []byte) (value T, err error) {
	plain, err := hpke.Open(key, hpke.HKDFSHA256(), hpke.AES128GCM(), nil, sealed)
	if err == nil {
		err = json.Unmarshal(plain, &value)
	}
	return value, err
}
