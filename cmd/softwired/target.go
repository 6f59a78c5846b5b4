package main

import (
	"cmp"
	"fmt"
	"os"
	"os/user"

	"github.com/spf13/cobra"

	"softwired/internal/mgmt"
)

// A target is the flags that name a relay on another machine.
type target struct {
	cmd *cobra.Command
	mgmt.Remote
}

func targetFlags(cmd *cobra.Command) *target {
	t := &target{cmd: cmd}
	flags := cmd.Flags()
	flags.StringVar(&t.URL, "url", "", "ask the relay whose [api] is at this `URL` ($SOFTWIRED_URL)")
	flags.StringVar(&t.Cert, "cert", "", "with --url: the `file` of your certificate ($SOFTWIRED_CERT)")
	flags.StringVar(&t.Key, "key", "", "with --url: the `file` of its key ($SOFTWIRED_KEY)")
	flags.StringVar(&t.CA, "ca", "", "with --url: the `file` of the authority that signed the relay's ($SOFTWIRED_CA)")
	cmd.MarkFlagsMutuallyExclusive("url", "socket")
	cmd.MarkFlagsMutuallyExclusive("url", "config")
	return t
}

// isRemote reports whether a URL is meant. A flag that names this machine's relay overrides the environment.
func (t *target) isRemote() bool {
	flags := t.cmd.Flags()
	isLocal := flags.Changed("socket") || flags.Changed("config") || flags.Changed("file-only")
	return flags.Changed("url") || os.Getenv("SOFTWIRED_URL") != "" && !isLocal
}

func (t *target) client() (*mgmt.Client, error) {
	if t.cmd.Flags().Changed("url") && t.URL == "" { // it must not fall back on another relay
		return nil, fmt.Errorf("--url is empty; write one such as https://relay.example:8443")
	}
	return mgmt.NewRemoteClient(mgmt.Remote{
		URL:  cmp.Or(t.URL, os.Getenv("SOFTWIRED_URL")),
		Cert: cmp.Or(t.Cert, os.Getenv("SOFTWIRED_CERT")),
		Key:  cmp.Or(t.Key, os.Getenv("SOFTWIRED_KEY")),
		CA:   cmp.Or(t.CA, os.Getenv("SOFTWIRED_CA")),
	})
}

// localClient returns a client of a socket, that says who is asking.
func localClient(socket string) *mgmt.Client {
	client := mgmt.NewClient(socket)
	name := fmt.Sprint("user ", os.Getuid())
	if known, err := user.Current(); err == nil {
		name = known.Username
	}
	host, _ := os.Hostname()
	client.User = cmp.Or(os.Getenv("SUDO_USER"), name) + "@" + host
	return client
}
