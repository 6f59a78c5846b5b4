package gateway

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"time"

	"softwired/internal/config/model"
)

// Settings are what the relay gives the gateway, which may read none of the files.
type Settings struct {
	Cert, Key, CA            []byte
	Admins, Support, Readers []string
}

// A trust is settings that have been parsed.
type trust struct {
	*Settings
	own         tls.Certificate
	authorities *x509.CertPool
}

// read reads the files of an [api], and does not parse them.
func read(a *model.API) (*Settings, error) {
	s := &Settings{Admins: a.Admins, Support: a.Support, Readers: a.Readers}
	var errCert, errKey, errCA error
	s.Cert, errCert = os.ReadFile(a.CertFile)
	s.Key, errKey = os.ReadFile(a.KeyFile)
	s.CA, errCA = os.ReadFile(a.CAFile)
	if err := cmp.Or(errCert, errKey, errCA); err != nil {
		return nil, fmt.Errorf("[api]: %w; check cert_file, key_file and ca_file", err)
	}
	return s, nil
}

func (s *Settings) parse() (t *trust, err error) {
	t = &trust{Settings: s, authorities: x509.NewCertPool()}
	if t.own, err = tls.X509KeyPair(s.Cert, s.Key); err != nil {
		return nil, fmt.Errorf("[api]: %w; check that cert_file and key_file are a pair, in PEM", err)
	}
	if !t.authorities.AppendCertsFromPEM(s.CA) {
		return nil, errors.New("[api]: ca_file has no certificate; give it that of the clients' authority, in PEM")
	}
	return t, nil
}

// Check returns an error if the files of an [api] cannot be used.
func Check(a *model.API) error {
	s, err := read(a)
	if err == nil {
		_, err = s.parse()
	}
	return err
}

// expiry warns in the last tenth of a certificate's life, but not more than two weeks ahead.
func (t *trust) expiry(now time.Time) string {
	c := t.own.Leaf
	if c.NotAfter.Sub(now) > min(c.NotAfter.Sub(c.NotBefore)/10, 14*24*time.Hour) {
		return ""
	}
	return fmt.Sprintf("the certificate of [api] is good only until %s; put a new one in cert_file and key_file",
		c.NotAfter.UTC().Format(time.RFC3339))
}
