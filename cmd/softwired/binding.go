package main

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"softwired/internal/api"
	"softwired/internal/config/bindingfile"
	"softwired/internal/mgmt"
	"softwired/internal/subscribers/bindings"
	"softwired/internal/sys/textfile"
)

const bindingsRoute = "/v1/bindings"

func bindingCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "binding", Short: "Add, remove, list and import the bindings of a running relay", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(bindingAddCommand(), bindingDelCommand(), bindingListCommand(), bindingImportCommand(),
		bindingReseedCommand())
	return cmd
}

func domainFlag(cmd *cobra.Command, name *string) {
	cmd.Flags().StringVarP(name, "domain", "d", "", "the domain's `name`")
	_ = cmd.MarkFlagRequired("domain")
}

// rowFlags gives cmd the flags that say which binding is meant.
func rowFlags(cmd *cobra.Command) *api.Binding {
	var row api.Binding
	domainFlag(cmd, &row.Domain)
	cmd.Flags().IntVar(&row.PSID, "psid", 0, "the port set ID, if the address is shared")
	cmd.Flags().IntVar(&row.PSIDLength, "psid-length", 0, "the length of the port set ID, in bits")
	return &row
}

// exactly is cobra.ExactArgs with the usage in its message.
func exactly(n int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != n {
			return fmt.Errorf("the number of arguments is %d, not %d; write %s", len(args), n, cmd.UseLine())
		}
		return nil
	}
}

func showRow(verb string) func(io.Writer, *api.Binding) {
	return func(out io.Writer, row *api.Binding) {
		b, _ := bindings.Parse(row)
		fmt.Fprintf(out, "%s %s: %s\n", verb, bindings.KeyOf(&b), row.IPv6)
	}
}

func bindingAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "add IPV4 IPV6", Short: "Add a binding; it is on disk and in use when this returns", Args: exactly(2),
		Example: "  softwired binding add --domain residential --psid 1 --psid-length 6 192.0.2.18 2001:db8:12:3400::1",
	}
	row := rowFlags(cmd)
	cmd.Flags().StringVar(&row.BRAddress, "br-address", "",
		"the relay's `address` for this subscriber, if not the domain's")
	cmd.Flags().StringVar(&row.Customer, "customer", "", "your own `name` for the subscriber, which lookup shows")
	return withRemote(cmd, func(r *remote, args []string) error {
		if err := bindingfile.CheckCustomer(row.Customer); err != nil {
			return err
		}
		if row.PSIDLength > 0 && !cmd.Flags().Changed("psid") {
			return errors.New("--psid-length needs --psid; give both")
		}
		row.IPv4, row.IPv6 = args[0], args[1]
		body, _ := json.Marshal(row)
		return ask(r, "POST", bindingsRoute, nil, bytes.NewReader(body), func(out io.Writer, added *api.Added) {
			showRow("bound")(out, &added.Binding)
			if added.Warning != "" {
				fmt.Fprintln(cmd.ErrOrStderr(), "warning:", added.Warning)
			}
		})
	})
}

func bindingDelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "del IPV4", Short: "Remove a binding that was made at run time", Args: exactly(1),
		Example: "  softwired binding del --domain residential --psid 1 --psid-length 6 192.0.2.18",
	}
	rowFlags(cmd)
	return withRemote(cmd, func(r *remote, args []string) error {
		query := r.query("domain", "psid", "psid-length")
		query["ipv4"] = args
		return ask(r, "DELETE", bindingsRoute, query, nil, showRow("removed"))
	})
}

func bindingListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "list", Short: "List all bindings, including those from the config", Args: cobra.NoArgs,
		Example: "  softwired binding list --ipv4 192.0.2.18\n  softwired binding list --csv >backup.csv",
	}
	flags := cmd.Flags()
	flags.StringP("domain", "d", "", "only those of the domain with this `name`")
	flags.String("source", "", "only those from config, api, import or dhcp")
	flags.String("ipv4", "", "only this address or `prefix`")
	flags.String("ipv6", "", "only this address or `prefix`")
	asCSV := flags.Bool("csv", false, "print CSV, which import reads")
	withRemote(cmd, func(r *remote, _ []string) error {
		query := r.query("domain", "source", "ipv4", "ipv6")
		if !r.json {
			query.Set("format", "csv")
		}
		body, err := r.Open(cmd.Context(), "GET", bindingsRoute, query, nil)
		if err != nil {
			return err
		}
		defer body.Close()
		bar := progressBeside(cmd, 0, "listing")
		defer bar.erase()
		if r.json || *asCSV {
			_, err = io.Copy(r.out, io.TeeReader(body, bar))
		} else {
			err = printRows(r.out, io.TeeReader(body, bar))
		}
		if err != nil {
			return fmt.Errorf("the list is incomplete: %w; try again", err)
		}
		return nil
	})
	cmd.MarkFlagsMutuallyExclusive("csv", "json")
	return cmd
}

// printRows streams, so its columns have fixed widths.
func printRows(to io.Writer, body io.Reader) error {
	out := bufio.NewWriter(to)
	rows := csv.NewReader(body)
	rows.FieldsPerRecord = len(bindingfile.Header)
	rows.ReuseRecord = true
	for {
		f, err := rows.Read()
		if errors.Is(err, io.EOF) {
			return out.Flush()
		}
		if err == nil {
			_, err = fmt.Fprintf(out, "%-15s  %5s  %11s  %-39s  %-6s  %-20s  %s  %s  %s\n",
				f[0], f[1], f[2], f[3], f[6], f[7], plain(f[5]), f[4], plain(textfile.Unescape(f[9])))
		}
		if err != nil {
			return err
		}
	}
}

func bindingImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "import CSV", Short: "Add the bindings in a CSV file, or restore a backup", Args: exactly(1),
		Long: "Add the bindings in a CSV file, or restore a backup. If any row is refused, nothing is added.\n" +
			"The file needs the columns ipv4, psid, psid_length and ipv6. Name it - to read standard input.",
		Example: "  softwired binding import --domain residential subscribers.csv\n" +
			"  softwired binding import --domain residential --replace --dry-run tonight.csv\n" +
			"  softwired binding import backup.csv",
	}
	cmd.Flags().StringP("domain", "d", "",
		"the domain's `name`; without it, the file is a backup from binding list --csv")
	replace := cmd.Flags().Bool("replace", false,
		"also remove the domain's bindings that the file lacks, but for leases")
	gateFlags(cmd)
	return withRemote(cmd, func(r *remote, args []string) error {
		in, name, err := openInput(cmd, args[0])
		if err != nil {
			return err
		}
		defer in.Close()
		size := sizeOf(args[0])
		bar := progress(cmd, size, "reading")
		result, err := answerTo(r, "POST", bindingsRoute+"/import", r.query("domain", "replace", "dry-run", "force"),
			mgmt.Sized(io.TeeReader(in, bar), size), func(out io.Writer, result *api.Imported) {
				bar.erase()
				printImported(out, result, *replace, r.flag("dry-run"))
				r.printOverridden(result.Objections)
			})
		// When etcd is in doubt, the message says what is known.
		bar.erase()
		if errors.As(err, new(*api.Error)) && api.KindOf(err) != api.Unavailable {
			return fmt.Errorf("%s: %w; nothing was imported", name, err)
		}
		if err != nil {
			return err
		}
		return r.verdict(result.Objections)
	})
}

func printImported(out io.Writer, result *api.Imported, replace, dryRun bool) {
	added := counted(result.Added, "binding")
	switch {
	case dryRun:
		fmt.Fprintf(out, "a dry run, so nothing has changed; it would add %s and remove %d, and %d are there already\n",
			added, result.Removed, result.Already)
	case replace:
		fmt.Fprintf(out, "added %s and removed %d; %d were there already\n", added, result.Removed, result.Already)
	default:
		fmt.Fprintf(out, "added %s; %d were there already\n", added, result.Already)
	}
	if result.Expired > 0 {
		fmt.Fprintf(out, "left out %s that had run out\n", counted(result.Expired, "lease"))
	}
	if result.FromConfig > 0 {
		fmt.Fprintf(out, "left out %s whose source is config; this relay's config lacks them\n",
			counted(result.FromConfig, "binding"))
	}
}

func bindingReseedCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "reseed", Short: "Make this relay's copy the truth, after etcd has lost changes", Args: cobra.NoArgs,
		Long: "Make this relay's copy of the bindings the truth, after etcd was restored, emptied or replaced.\n" +
			"The other relays then follow it, and lose any binding that it lacks. " +
			"It is refused if etcd has lost nothing, or if another relay has a better copy.",
	}
	cmd.Flags().Bool("force", false, "do it although another relay has had a better copy")
	return withRemote(cmd, func(r *remote, _ []string) error {
		query := r.query("force")
		return ask(r, "POST", bindingsRoute+"/reseed", query, nil, func(out io.Writer, result *api.Reseeded) {
			fmt.Fprintf(out, "the cluster now has this relay's %s\n", counted(result.Bindings, "binding"))
			if result.Replaced > 0 {
				fmt.Fprintf(out, "etcd had %s that this relay lacked, perhaps made since the restore; see %s\n",
					counted(result.Replaced, "binding"), result.SavedTo)
			}
		})
	})
}
