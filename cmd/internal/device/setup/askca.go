package setup

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"strings"

	"github.com/certloop/certloop/acme"
	"github.com/certloop/certloop/cmd/internal/config"
	"github.com/certloop/certloop/cmd/internal/device"
	"github.com/certloop/certloop/cmd/internal/prompt"
	"github.com/certloop/certloop/internal/pki"
	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state"
)

var errOtherCA = errors.New("the person wants another CA")

// askCA asks for a CA and for what an account there needs, unless the file has the CA already.
func (i *interview) askCA(ctx context.Context) error {
	f := i.flags
	if f.CA == "" && len(i.have.DefaultCAs()) > 0 {
		return nil
	}
	for {
		err := i.askOneCA(ctx)
		if !errors.Is(err, errOtherCA) {
			return err
		}
		f.CA = ""
	}
}

func (i *interview) askOneCA(ctx context.Context) error {
	f := i.flags
	if f.CA == "" {
		if err := i.ask(ctx, "The CA ("+strings.Join(device.KnownCANames(), ", ")+", or a directory URL)", i.acceptCA); err != nil {
			return err
		}
	}
	directory, err := f.directory(i.have)
	if err != nil || i.have.IndexOfCA(directory) >= 0 {
		return err
	}
	about, err := i.reachCA(ctx, directory)
	if err != nil {
		return err
	}
	if err := i.askTerms(ctx, about.Terms); err != nil {
		return err
	}
	public, _ := device.PublicCAAt(directory)
	if (about.NeedsEAB || public.EABAdvice != "") && f.EABKeyID == "" {
		if err := i.askEAB(ctx, public.EABAdvice); err != nil {
			return err
		}
	}
	if f.Email != "" {
		return nil
	}
	return i.ask(ctx, "A contact address for the CA (optional)", func(answer string) (err error) {
		if f.Email = answer; answer != "" {
			f.Email, err = config.Email(answer)
		}
		return err
	})
}

func (i *interview) acceptCA(answer string) (err error) {
	if i.flags.CA, err = caName(answer); err != nil {
		return err
	}
	if _, err := i.flags.directory(i.have); err != nil {
		return errors.New(strings.TrimPrefix(err.Error(), "--ca: "))
	}
	return nil
}

// reachCA fetches the CA's directory. If that fails, the person can name its roots, go on without it, or choose another.
func (i *interview) reachCA(ctx context.Context, directory string) (acme.About, error) {
	f := i.flags
	about, err := i.about(ctx, directory, f.Trust)
	if err == nil {
		return about, nil
	}
	i.terminal.Say("  %s\n  For a private CA, answer with the path of a file that holds the root of its HTTPS.", err)
	var wantsOther bool
	err = i.ask(ctx, "Keep this CA, and accept its terms of service unseen? (yes, no or a file)", func(answer string) error {
		if yes, err := prompt.YesOrNo(answer); err == nil || answer == "" {
			f.AcceptTerms, wantsOther = f.AcceptTerms || yes, !yes
			return err
		}
		trust, err := filepath.Abs(answer)
		if err != nil {
			return err
		}
		if about, err = i.about(ctx, directory, trust); err == nil {
			f.Trust = trust
		}
		return err
	})
	if err == nil && wantsOther {
		return about, errOtherCA
	}
	return about, err
}

func (i *interview) about(ctx context.Context, directory, trust string) (about acme.About, err error) {
	ca := acme.CA{Directory: directory}
	if trust != "" {
		roots, err := pki.Load(trust, pki.ReadCertificates)
		if err != nil {
			return about, err
		}
		ca.Roots = pki.Pool(roots...)
	}
	c, err := i.file.Config()
	if err != nil {
		return about, err
	}
	dir, err := state.Inspect(c.Agent.StateDir)
	if err != nil {
		return about, err
	}
	issuer, err := acme.New(acme.Options{State: dir, CAs: []acme.CA{ca}})
	if err != nil {
		return about, err
	}
	defer issuer.Close()
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	return issuer.About(ctx, directory)
}

func (i *interview) askTerms(ctx context.Context, url string) (err error) {
	if url == "" {
		return nil
	}
	i.terminal.Say("The CA's terms of service: %s", text.Line(url))
	if i.flags.AcceptTerms {
		return nil
	}
	if i.flags.AcceptTerms, err = i.terminal.Confirm(ctx, "Do you accept them?", ""); err != nil {
		return err
	}
	if !i.flags.AcceptTerms {
		i.terminal.Say("  Then this CA issues nothing. Choose another, or press Ctrl-C.")
		return errOtherCA
	}
	return nil
}

func (i *interview) askEAB(ctx context.Context, advice string) error {
	f := i.flags
	i.terminal.Say("This CA needs external account binding (EAB): %s.", cmp.Or(advice, "ask its operator for a key"))
	err := i.ask(ctx, "The EAB key's ID", func(answer string) (err error) {
		f.EABKeyID, err = config.Text(answer)
		return err
	})
	if err != nil {
		return err
	}
	f.EABKeyFile, err = i.askSecret(ctx, "The EAB key", "eab_key", func(answer string) error {
		_, err := config.Base64(answer)
		return err
	})
	return err
}
