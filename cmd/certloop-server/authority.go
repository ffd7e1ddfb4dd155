package main

import (
	"encoding/pem"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/certloop/certloop/cmd/internal/checkup"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/server"
	"github.com/certloop/certloop/staple/authority"
)

// ca is a session with one of the CAs in [authority].
type ca struct {
	session
	authority.Options
	id        string
	inventory authority.Inventory
}

func (c ca) name() string { return server.CAName(c.Options) }

func (a *app) authorityCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "authority", Short: "Revoke a private CA's certificates"}
	cmd.PersistentFlags().String("ca", "", "of several CAs, the one with this `NAME`")
	cmd.AddCommand(
		a.revokeCommand(), a.releaseCommand(), a.revocationsCommand(), a.certificatesCommand(), a.authorityImportCommand(), a.delegateCommand(),
		&cobra.Command{Use: "crl", Short: "Print the current CRL in PEM", Args: cobra.NoArgs, RunE: a.withStore(withOneCA(printCRL))},
	)
	return cmd
}

// chosenCAs returns the CA that --ca names, or else all.
func (s session) chosenCAs() ([]ca, error) {
	role := s.config.Server.Authority
	if role == nil {
		return nil, config.Errorf("the configuration has no section [authority]")
	}
	var all []ca
	for _, o := range role.CAs() {
		o.Store = s.store.Revocations()
		all = append(all, ca{s, o, authority.IssuerID(o.Issuer), s.store.Revocations()})
	}
	chosen := s.Flag("ca").Value.String()
	if chosen == "" {
		return all, nil
	}
	i := slices.IndexFunc(all, func(c ca) bool { return c.name() == chosen })
	if i < 0 {
		return nil, config.Errorf("--ca %q: expected one of %s", chosen, caNames(all))
	}
	return all[i : i+1], nil
}

func caNames(cas []ca) string {
	var names []string
	for _, c := range cas {
		names = append(names, c.name())
	}
	return checkup.List(names)
}

func onlyCA(cas []ca) (ca, error) {
	if len(cas) > 1 {
		return ca{}, config.Errorf("there are several CAs: expected --ca with one of %s", caNames(cas))
	}
	return cas[0], nil
}

func withOneCA(work func(ca) error) func(session) error {
	return func(s session) error {
		cas, err := s.chosenCAs()
		if err != nil {
			return err
		}
		c, err := onlyCA(cas)
		if err != nil {
			return err
		}
		return work(c)
	}
}

// withRecords reads each CA's index first, since the server may not be running. An index that cannot be read
// fails the command, but only after the work is done: it must not keep anybody from revoking.
func withRecords(work func(session, []records) error) func(session) error {
	return func(s session) error {
		cas, err := s.chosenCAs()
		if err != nil {
			return err
		}
		var all []records
		var indexErr error
		for _, c := range cas {
			indexErr = errors.Join(indexErr, c.SyncIndex(s.Context()))
			r, err := c.readRecords()
			if err != nil {
				return err
			}
			all = append(all, r)
		}
		return errors.Join(work(s, all), indexErr)
	}
}

func printCRL(c ca) error {
	if c.Key == nil {
		return config.Errorf("a CRL needs the CA's own key: set key or key_command in [authority]")
	}
	c.Delegate, c.AutoDelegate = nil, false // they sign no CRL, and one that has expired must not stand in the way
	a, err := authority.New(c.Options)
	if err != nil {
		return err
	}
	der, err := a.CRL(c.Context())
	if err != nil {
		return err
	}
	return pem.Encode(c.OutOrStdout(), &pem.Block{Type: "X509 CRL", Bytes: der})
}
