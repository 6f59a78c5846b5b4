package store

import (
	"encoding/binary"
	"errors"
	"hash/crc32"

	"softwired/internal/subscribers/bindings"
)

// Version is the format of records and of the file. A record's value is:
//
//	| 1: source, 0x40 if br_address follows, 0x80 if a lease does, 0x20 if a customer does | 16: ipv6 |
//	| 16: br_address | 8: expiry, 8: hardware hash, 8: client ID hash | 1: length, the customer |
//	| the domain's name | 4: CRC-32C of key and value |
//
// Version 1 lacks only the customer. A file keeps that version until it is given one, so earlier releases can open it.
const Version = 2

const (
	hasCustomer = 0x20
	hasBR       = 0x40
	hasLease    = 0x80
)

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errRecord  = errors.New("a record fails its checksum")
)

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

// Append appends the value of r, whose key is given.
func Append(b, key []byte, r *bindings.Record) []byte {
	start := len(b)
	b = append(append(b, byte(r.Source)), r.IPv6[:]...)
	if r.BRAddress != [16]byte{} {
		b[start] |= hasBR
		b = append(b, r.BRAddress[:]...)
	}
	if r.Expires != 0 || r.Client != (bindings.Client{}) {
		b[start] |= hasLease
		b = be.AppendUint64(be.AppendUint64(be.AppendUint64(b, uint64(r.Expires)), r.Client.Hardware), r.Client.ID)
	}
	if r.Customer != "" {
		b[start] |= hasCustomer
		b = append(append(b, byte(len(r.Customer))), r.Customer...)
	}
	b = append(b, r.Domain...)
	return be.AppendUint32(b, checksum(key, b[start:]))
}

// Decode reads a record into r. It keeps r's Domain if that is the same, which saves making a string.
func Decode(r *bindings.Record, key, value []byte) error {
	end := len(value) - crc32.Size
	if len(key) != len(bindings.Key{}) || end < 17 || be.Uint32(value[end:]) != checksum(key, value[:end]) {
		return errRecord
	}
	flags := value[0]
	rest := value[17:end]
	*r = bindings.Record{
		Binding: bindings.Key(key).Binding(), Source: bindings.Source(flags & (hasCustomer - 1)), Domain: r.Domain,
	}
	r.IPv6 = [16]byte(value[1:])
	if int(r.Source) >= len(bindings.Sources) || len(rest) < 16*int(flags>>6&1)+24*int(flags>>7) {
		return errRecord
	}
	if flags&hasBR != 0 {
		r.BRAddress = [16]byte(rest)
		rest = rest[16:]
	}
	if flags&hasLease != 0 {
		r.Expires = int64(be.Uint64(rest))
		r.Client = bindings.Client{Hardware: be.Uint64(rest[8:]), ID: be.Uint64(rest[16:])}
		rest = rest[24:]
	}
	if flags&hasCustomer != 0 {
		if len(rest) == 0 || len(rest) <= int(rest[0]) {
			return errRecord
		}
		r.Customer = string(rest[1:][:rest[0]])
		rest = rest[1+len(r.Customer):]
	}
	if r.Domain != string(rest) {
		r.Domain = string(rest)
	}
	return nil
}
