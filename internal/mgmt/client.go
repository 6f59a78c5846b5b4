package mgmt

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"softwired/internal/api"
)

// A Client talks to a running process.
type Client struct {
	// User is who asks on a socket, for the relay's records.
	User string

	socket string // or a URL, for messages
	base   url.URL
	http   http.Client
}

// answerWithin allows for the largest import.
const answerWithin = 30 * time.Minute

// NewClient returns a client of the socket.
func NewClient(socket string) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return (&net.Dialer{}).DialContext(ctx, "unix", socket)
	}
	transport := &http.Transport{DialContext: dial, MaxIdleConnsPerHost: 64, ResponseHeaderTimeout: answerWithin}
	base := url.URL{Scheme: "http", Host: "softwired"}
	return &Client{socket: socket, base: base, http: http.Client{Transport: transport}}
}

// NewClientOver returns a client that asks on behalf of a user, over a connection that is made already.
func NewClientOver(transport http.RoundTripper, user string) *Client {
	base := url.URL{Scheme: "http", Host: "softwired"}
	return &Client{User: user, socket: "the relay", base: base, http: http.Client{Transport: transport}}
}

// A Remote is how to reach a relay's [api].
type Remote struct{ URL, Cert, Key, CA string }

// NewRemoteClient returns a client of one. Without a CA, it trusts those of the system.
func NewRemoteClient(r Remote) (*Client, error) {
	if !strings.Contains(r.URL, "://") {
		r.URL = "https://" + r.URL
	}
	base, err := url.Parse(r.URL)
	if err != nil || base.Scheme != "https" || base.Host == "" {
		return nil, fmt.Errorf("--url %.80q cannot be used; write one such as https://relay.example:8443", r.URL)
	}
	if r.Cert == "" {
		return nil, errors.New("--url needs a client certificate; give --cert and --key")
	}
	own, err := tls.LoadX509KeyPair(r.Cert, cmp.Or(r.Key, r.Cert))
	if err != nil {
		return nil, fmt.Errorf("%s: %w; check --cert and --key", r.Cert, err)
	}
	// It is sent even if the relay names other authorities, so that the refusal says what is wrong with it.
	settings := &tls.Config{
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &own, nil },
	}
	if r.CA != "" {
		settings.RootCAs = x509.NewCertPool()
		text, err := os.ReadFile(r.CA)
		if err != nil || !settings.RootCAs.AppendCertsFromPEM(text) {
			return nil, fmt.Errorf("%s: %w; check --ca", r.CA, cmp.Or(err, errors.New("it has no certificate in PEM")))
		}
	}
	transport := &http.Transport{
		DialContext: (&net.Dialer{Timeout: clientTimeout}).DialContext, TLSHandshakeTimeout: clientTimeout,
		TLSClientConfig: settings, ResponseHeaderTimeout: answerWithin,
	}
	return &Client{socket: r.URL, base: *base, http: http.Client{Transport: transport}}, nil
}

type userKey struct{}

// ForUser returns a context whose requests tell the relay's audit that they are made for a person.
func ForUser(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, userKey{}, name)
}

type sized struct {
	io.Reader
	size int64
}

// Sized returns a body that the server can make room for at once. The size is 0 if it is not known.
func Sized(body io.Reader, size int64) io.Reader { return sized{body, size} }

// A Stream is the body of an answer.
type Stream struct {
	io.ReadCloser
	Header http.Header
}

// Open sends a request, and returns the body of the answer. A refusal is an *Error.
func (c *Client) Open(
	ctx context.Context,
	method, path string,
	query url.Values,
	body io.Reader,
) (*Stream, error) {
	target := c.base
	target.Path = strings.TrimSuffix(target.Path, "/") + path
	target.RawQuery = query.Encode()
	request, err := http.NewRequestWithContext(ctx, method, target.String(), body)
	if err != nil {
		return nil, err
	}
	if known, ok := body.(sized); ok {
		request.ContentLength = known.size
	}
	request.Header.Set(ClientHeader, url.QueryEscape(c.User))
	if user, isGiven := ctx.Value(userKey{}).(string); isGiven {
		request.Header.Set(UserHeader, url.QueryEscape(user))
	}
	answer, err := c.http.Do(request)
	if err != nil {
		return nil, c.explain(err)
	}
	if answer.StatusCode < http.StatusMultipleChoices {
		return &Stream{answer.Body, answer.Header}, nil
	}
	defer answer.Body.Close()
	refusal := &api.Error{Kind: api.Kind(answer.StatusCode)}
	if json.NewDecoder(answer.Body).Decode(refusal) != nil || refusal.Message == "" {
		refusal.Message = fmt.Sprintf("%s: the answer was %s; check that softwired is what listens there",
			c.socket, answer.Status)
	}
	return nil, refusal
}

// Call sends a request, and decodes its answer into result. A refusal is an *api.Error.
func (c *Client) Call(ctx context.Context, method, path string, query url.Values, body io.Reader, result any) error {
	answer, err := c.Open(ctx, method, path, query, body)
	if err != nil {
		return err
	}
	defer answer.Close()
	text, err := io.ReadAll(answer)
	if err == nil {
		err = json.Unmarshal(text, result)
	}
	return c.explain(err)
}

// EachBinding visits the bindings that a query picks, as they come from the relay.
func (c *Client) EachBinding(ctx context.Context, query url.Values, visit func(*api.Binding) error) error {
	body, err := c.Open(ctx, "GET", "/v1/bindings", query, nil)
	if err != nil {
		return err
	}
	defer body.Close()
	return api.EachOf(body, visit)
}

// A BindingList gives its bindings to add, one at a time.
type BindingList func(add func(*api.Binding) error) error

// Import passes a list on to the relay as it is made. The relay changes nothing until it has had the last binding.
func (c *Client) Import(ctx context.Context, how api.ImportOptions, list BindingList) (outcome api.Imported, _ error) {
	query := url.Values{
		"format": {"json"}, "domain": {how.Domain}, "replace": {strconv.FormatBool(how.Replace)},
		"same_ipv6": {strconv.FormatBool(how.SameIPv6)}, "dry_run": {strconv.FormatBool(how.DryRun)},
		"force": {strconv.FormatBool(how.Force)},
	}
	from, to := io.Pipe()
	answered := make(chan error)
	go func() {
		err := c.Call(ctx, "POST", "/v1/bindings/import", query, from, &outcome)
		from.Close()
		answered <- err
	}()
	errList := api.WriteArray(to, list)
	to.CloseWithError(errList)
	err := <-answered
	if errList != nil && !errors.Is(errList, io.ErrClosedPipe) {
		err = errList
	}
	return outcome, err
}

func (c *Client) explain(err error) error {
	var request *url.Error
	if errors.As(err, &request) {
		err = request.Err
	}
	switch {
	case err == nil:
		return nil
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return fmt.Errorf("%s: %w; check --ca, and that the relay's certificate has that name", c.socket, err)
	case strings.Contains(err.Error(), "remote error: tls"):
		return fmt.Errorf("%s: %w; check that --cert is valid now, and signed by the relay's ca_file", c.socket, err)
	case c.base.Scheme == "https":
		return fmt.Errorf("%s: %w; check that the relay runs, and that its [api] listens there", c.socket, err)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%s: nothing is listening there; start softwired, or give its socket with --socket", c.socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s: %w; run as root, or as the user that softwired runs as", c.socket, fs.ErrPermission)
	}
	return fmt.Errorf("%s: %w; check that softwired is still running", c.socket, err)
}
