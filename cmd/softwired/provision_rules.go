package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config"
	"softwired/internal/config/model"
	"softwired/internal/mgmt"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/tools/lookup"
	"softwired/internal/tools/provision"
	"softwired/rules"
)

// withRules has cmd run with the rules of --config, or else of the running relay, and with the bindings of either.
func withRules(cmd *cobra.Command, run func(*remote, *provision.Relay, []string) error) *cobra.Command {
	withRemote(cmd, func(r *remote, args []string) error {
		leases := map[bindings.Key]bool{}
		table, err := tableOf(r, func(b *bindings.Record) { leases[bindings.KeyOf(&b.Binding)] = b.Expires != 0 })
		if err != nil {
			return err
		}
		relay := provision.New(table)
		relay.IsLease = func(b *rules.Binding) bool { return leases[bindings.KeyOf(b)] }
		return run(r, relay, args)
	})
	cmd.Flag("config").Usage = "take the rules from this config `file`, and not from the running relay"
	return cmd
}

// tableOf calls visit with each binding that may have been made at run time.
func tableOf(r *remote, visit func(*bindings.Record)) (*rules.Table, error) {
	path := r.cmd.Flag("config").Value.String()
	if path == "" {
		return runningTable(r.cmd.Context(), r.Client, visit)
	}
	c, err := loadWhole(path)
	if err != nil {
		return nil, err
	}
	if !hasBindings(c.Domains) {
		return c.Table, nil
	}
	return lookup.AddStored(c.Table, c.StateDir, visit)
}

// loadWhole loads a config that must have its domains.
func loadWhole(path string) (*config.Config, error) {
	c, err := config.Load(path)
	if err == nil && c.SharesConfig && c.Shared == nil {
		return nil, fmt.Errorf("%s has shared_config, and no copy of that can be read; run as root, or give --url",
			path)
	}
	return c, err
}

func runningTable(ctx context.Context, client *mgmt.Client, visit func(*bindings.Record)) (*rules.Table, error) {
	var running model.Config
	if err := client.Call(ctx, "GET", "/v1/fleet/config", nil, nil, &running); err != nil {
		return nil, err
	}
	domains := make([]rules.Domain, len(running.Domains))
	byName := map[string]*rules.Domain{}
	for i := range domains {
		domains[i] = running.Domains[i].Compile()
		domains[i].Bindings = nil // the list below has them too
		byName[domains[i].Name] = &domains[i]
	}
	if !hasBindings(domains) {
		return rules.Build(domains)
	}
	err := client.EachBinding(ctx, nil, func(row *api.Binding) error {
		b, err := bindings.Parse(row)
		if d := byName[row.Domain]; err == nil && d != nil && d.Mode.HasBindings() {
			d.Bindings = append(d.Bindings, b)
		}
		if row.Expires != nil {
			visit(&bindings.Record{Binding: b, Expires: row.Expires.Unix()})
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return rules.Build(domains)
}
