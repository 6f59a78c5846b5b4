package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"softwired/internal/mgmt"
	"softwired/internal/mgmt/console"
	"softwired/internal/sys/textfile"
)

func consoleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "console", Short: "Serve pages for a help desk, until it is interrupted", Args: cobra.NoArgs,
		Example: "  softwired console\n" +
			"  softwired console --token-file token --user-header X-Forwarded-User --host desk.example",
	}
	var access console.Access
	flags := cmd.Flags()
	listen := flags.String("listen", "127.0.0.1:8080", "listen on this `address` and port")
	flags.StringVar(&access.UserHeader, "user-header", "",
		"the `name` of the header in which your single sign-on names the asker")
	proxies := flags.StringSlice("proxy", nil, "believe that header only from these `addresses` (default loopback)")
	flags.StringSliceVar(&access.Hosts, "host", nil, "the `names` by which browsers reach it, besides localhost")
	tokenFile := flags.String("token-file", "", "take the token from this `file`, so that it outlasts a restart")
	records := sessionFlags(cmd)
	withRemote(cmd, func(r *remote, _ []string) (err error) {
		if err := records.Check(); err != nil {
			return err
		}
		if access.Token, err = readToken(*tokenFile); err != nil {
			return err
		}
		if access.Proxies, err = parseProxies(*proxies); err != nil {
			return err
		}
		listener, err := net.Listen("tcp", *listen)
		if err != nil {
			return fmt.Errorf("--listen: %w; give another, such as 127.0.0.1:8081", err)
		}
		defer listener.Close()
		if !listener.Addr().(*net.TCPAddr).IP.IsLoopback() && len(*proxies) == 0 {
			return errors.New("the console has no TLS, so it listens beyond loopback only behind a proxy; " +
				"name that with --proxy, or reach loopback with ssh -L")
		}
		return serveConsole(r, listener, console.New(r.Client, access, *records), access.Token)
	})
	_ = flags.MarkHidden("json") // the flag is there
	return cmd
}

func readToken(path string) (string, error) {
	const shortest = 16
	if path == "" {
		return rand.Text(), nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return "", textfile.Explain(path, err)
	}
	token := strings.TrimSpace(string(text))
	if len(token) < shortest || (&http.Cookie{Name: "token", Value: token}).Valid() != nil {
		return "", fmt.Errorf("%s: a token is one word of at least %d letters and digits; "+
			"make one with openssl rand -hex 16", path, shortest)
	}
	return token, nil
}

func parseProxies(texts []string) (all []netip.Addr, _ error) {
	if len(texts) == 0 {
		texts = []string{"127.0.0.1", "::1"}
	}
	for _, text := range texts {
		address, err := netip.ParseAddr(text)
		if err != nil {
			return nil, fmt.Errorf("--proxy %.60q is no address; write one such as 192.0.2.7", text)
		}
		all = append(all, address.Unmap())
	}
	return all, nil
}

func serveConsole(r *remote, listener net.Listener, pages http.Handler, token string) error {
	server := &http.Server{
		Handler: pages, ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 5 * time.Minute,
		IdleTimeout: 2 * time.Minute, ConnState: mgmt.MakeRoom(false), ErrorLog: log.New(io.Discard, "", 0),
	}
	ctx, stop := untilStopped(r.cmd)
	defer stop()
	context.AfterFunc(ctx, func() { server.Close() })
	at := listener.Addr().(*net.TCPAddr).AddrPort()
	if at.Addr().IsUnspecified() {
		at = netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), at.Port())
	}
	fmt.Fprintf(r.out, "http://%s/?token=%s\n", at, url.QueryEscape(token))
	err := server.Serve(mgmt.Limit(listener))
	if ctx.Err() == nil {
		return err
	}
	return nil
}
