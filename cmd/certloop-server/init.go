package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/cmd/internal/server/service"
	"github.com/certloop/certloop/internal/dnsname"
	"github.com/certloop/certloop/internal/durable"
	"github.com/certloop/certloop/state/db"
)

type initFlags struct {
	zone, database, apiListen string
	nameservers, dnsListen    []string
}

func (a *app) initCommand() *cobra.Command {
	var f initFlags
	cmd := &cobra.Command{
		Use:     "init",
		Short:   "Write a configuration, and print the DNS records to create",
		Long:    "Write a configuration, and print the DNS records to create.\nIf there is a configuration already, it is kept, and its records are printed.",
		Example: "  certloop-server init --zone dev.example.net --nameserver ns1.dev.example.net=192.0.2.1",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			verb := "Kept"
			if _, err := os.Stat(a.configPath); errors.Is(err, fs.ErrNotExist) {
				if verb, err = "Wrote", f.write(a.configPath); err != nil {
					return err
				}
			}
			c, err := service.Load(a.configPath)
			if err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "%s %s.\n", verb, a.configPath)
			printRecords(cmd.OutOrStdout(), &c.Server)
			return nil
		},
	}
	cmd.Flags().StringVar(&f.zone, "zone", "", "the `ZONE` that installations get their names in")
	cmd.Flags().StringArrayVar(&f.nameservers, "nameserver", nil, "a name server, as `NAME[=ADDRESS,...]`; one inside the zone needs its addresses")
	cmd.Flags().StringSliceVar(&f.dnsListen, "dns-listen", nil, "where the name server listens (default: port 53 of the first name server's addresses, or of all)")
	cmd.Flags().StringVar(&f.apiListen, "api-listen", "127.0.0.1:8080", "where the API listens")
	cmd.Flags().StringVar(&f.database, "database", "", "an SQLite file or a postgres:// URL (default: "+systemDatabase+" for a configuration under /etc, else beside it)")
	return cmd
}

func (f initFlags) write(path string) error {
	zone, err := config.Host(f.zone)
	if err != nil || len(f.nameservers) == 0 {
		return config.Errorf("expected --zone with a domain name, and --nameserver; see: certloop-server init --help")
	}
	f.database = cmp.Or(f.database, defaultDatabase(path))
	var names, glue, own []string
	for n, flag := range f.nameservers {
		name, addresses, err := parseNameserver(flag, zone)
		if err != nil {
			return config.Errorf("--nameserver: %s", err)
		}
		names = append(names, name)
		for _, a := range addresses {
			if kind := map[bool]string{true: "A", false: "AAAA"}[a.Is4()]; dnsname.Within(name, zone) {
				glue = append(glue, fmt.Sprintf("%s. %s %s", name, kind, a))
			}
			if n == 0 {
				own = append(own, netip.AddrPortFrom(a, 53).String())
			}
		}
	}
	if len(f.dnsListen) > 0 {
		own = f.dnsListen
	} else if len(own) == 0 {
		own = []string{":53"}
	}
	content := fmt.Appendf(nil, `zone = %s
database = %s

[api]
# Devices need HTTPS: put a proxy in front and list it in trusted_proxies, or add [api.acme].
listen = %s

[dns]
# Behind NAT, these are this machine's own addresses, not the public ones.
listen = [%s]
nameservers = [%s]
records = [%s]
`, config.Quote(zone), config.Quote(f.database), config.Quote(f.apiListen), config.Quote(own...), config.Quote(names...), config.Quote(glue...))
	if _, err := service.Parse(path, content); err != nil {
		return fmt.Errorf("nothing was written, because it would not work:\n%w", err)
	}
	if err := durable.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	if db.IsPostgres(f.database) {
		return createSecret(path, content) // the URL may hold a password
	}
	return durable.Create(path, content, 0o644)
}

func parseNameserver(flag, zone string) (name string, addresses []netip.Addr, err error) {
	name, list, _ := strings.Cut(flag, "=")
	if name, err = config.Host(name); err != nil {
		return "", nil, err
	}
	for _, s := range strings.FieldsFunc(list, func(r rune) bool { return r == ',' }) {
		a, err := config.IP(s)
		if err != nil {
			return "", nil, err
		}
		addresses = append(addresses, a)
	}
	if len(addresses) == 0 && dnsname.Within(name, zone) {
		return "", nil, fmt.Errorf("%s is inside the zone, so it needs an address, as in %[1]s=192.0.2.1", name)
	}
	return name, addresses, nil
}

func printRecords(w io.Writer, o *server.Options) {
	if o.DNS == nil {
		return
	}
	fmt.Fprintf(w, "\nCreate these records in the zone above %s:\n\n", o.Zone)
	for _, record := range o.DNS.Zone.Delegation() {
		fmt.Fprintf(w, "  %s\n", record)
	}
	fmt.Fprintf(w, "\nThen start the service with certloop-server run, and check it with certloop-server doctor.\n")
}
