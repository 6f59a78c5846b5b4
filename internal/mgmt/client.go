package mgmt

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"syscall"
	"time"

	"softwired/internal/api"
)

// A Client talks to a running process.
type Client struct {
	socket string
	http   http.Client
}

// NewClient returns a client of the socket.
func NewClient(socket string) *Client {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return (&net.Dialer{}).DialContext(ctx, "unix", socket)
	}
	return &Client{
		socket,
		http.Client{
			Transport: &http.Transport{
				DialContext: dial, MaxIdleConnsPerHost: 64, ResponseHeaderTimeout: 30 * time.Minute,
			},
		},
	}
}

type sized struct {
	io.Reader
	size int64
}

// Sized returns a body that the server can make room for at once. The size is 0 if it is not known.
func Sized(body io.Reader, size int64) io.Reader { return sized{body, size} }

// Open sends a request, and returns the body of the answer. A refusal is an *Error.
func (c *Client) Open(
	ctx context.Context,
	method, path string,
	query url.Values,
	body io.Reader,
) (io.ReadCloser, error) {
	target := url.URL{Scheme: "http", Host: "softwired", Path: path, RawQuery: query.Encode()}
	request, err := http.NewRequestWithContext(ctx, method, target.String(), body)
	if err != nil {
		return nil, err
	}
	if known, ok := body.(sized); ok {
		request.ContentLength = known.size
	}
	answer, err := c.http.Do(request)
	if err != nil {
		return nil, c.explain(err)
	}
	if answer.StatusCode < http.StatusMultipleChoices {
		return answer.Body, nil
	}
	defer answer.Body.Close()
	refusal := &api.Error{Kind: kindOf(answer.StatusCode)}
	if json.NewDecoder(answer.Body).Decode(refusal) != nil || refusal.Message == "" {
		refusal.Message = fmt.Sprintf("%s: the answer was %s; check that --socket names softwired's socket",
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

func (c *Client) explain(err error) error {
	var request *url.Error
	if errors.As(err, &request) {
		err = request.Err
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%s: nothing is listening there; start softwired, or give its socket with --socket", c.socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s: %w; run as root, or as the user that softwired runs as", c.socket, fs.ErrPermission)
	}
	return fmt.Errorf("%s: %w; check that softwired is still running", c.socket, err)
}
