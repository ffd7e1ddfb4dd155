package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/certloop/certloop/internal/text"
	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

const defaultLife = 7 * 24 * time.Hour

// NewCode makes an enrolment code. Only its hash is stored, so it cannot be shown again.
func (f *Fleet) NewCode(ctx context.Context, actor string, r model.CodeRequest) (model.EnrolmentCode, error) {
	r, err := f.checkRequest(r)
	if err != nil {
		return model.EnrolmentCode{}, err
	}
	codes, err := f.store.NewCodes(ctx, actor, []model.CodeRequest{r})
	if refused, ok := errors.AsType[db.NameErrors](err); ok {
		return model.EnrolmentCode{}, notFree(r.Name, refused[r.Name])
	}
	if err != nil {
		return model.EnrolmentCode{}, err
	}
	f.auditCode(ctx, actor, "made an enrolment code", codes[0])
	return codes[0], nil
}

func (f *Fleet) checkRequest(r model.CodeRequest) (_ model.CodeRequest, err error) {
	r.Uses, r.Life = cmp.Or(r.Uses, 1), cmp.Or(r.Life, defaultLife)
	switch {
	case r.Uses < 1:
		return r, invalid("expected 1 or more uses")
	case r.Life < 0:
		return r, invalid("expected the code to expire in the future")
	case r.Name != "" && r.Uses > 1:
		return r, invalid("a code with a name can be used only once")
	case r.Name == "" && r.Reuse:
		return r, invalid("expected a name to reuse")
	}
	r.Labels, err = checkLabels(r.Labels)
	if err == nil && r.Name != "" {
		r.Name, err = f.checkName(r.Name)
	}
	return r, err
}

func notFree(name string, reason error) error {
	advice := map[error]string{
		db.ErrNameTaken:    "to give it to a new device, reclaim it",
		db.ErrNamePromised: "cancel that code first",
		db.ErrNameRetired:  "CNAMEs may still lead to it, so it is given out only if you ask to reuse it",
	}
	return refusal{ErrConflict, fmt.Sprintf("the name %q is not free: %s; %s", name, reason, advice[reason])}
}

// Reclaim makes a code for one use, which gives an installation's name to a new secret and enables it.
// The old secret works until then. A life of 0 means seven days.
func (f *Fleet) Reclaim(ctx context.Context, actor, installation string, life time.Duration) (model.EnrolmentCode, error) {
	if life < 0 {
		return model.EnrolmentCode{}, invalid("expected the code to expire in the future")
	}
	id := f.idOf(installation)
	code, err := f.store.Reclaim(ctx, actor, id, cmp.Or(life, defaultLife))
	if err != nil {
		return model.EnrolmentCode{}, explain(err, id)
	}
	f.auditCode(ctx, actor, "made a reclaim code", code)
	return code, nil
}

func (f *Fleet) auditCode(ctx context.Context, actor, did string, c model.EnrolmentCode) {
	attrs := []slog.Attr{slog.String("code", c.ID), slog.Int64("uses", c.Uses), slog.Time("expires", c.Expires)}
	if c.Name != "" {
		attrs = append(attrs, slog.String("installation", c.Name))
	}
	f.audit(ctx, actor, did, attrs...)
}

// Codes returns a page of codes, newest first. A limit of 0 means 50.
func (f *Fleet) Codes(ctx context.Context, after string, limit int) (model.CodePage, error) {
	limit, err := checkLimit(limit)
	if err != nil {
		return model.CodePage{}, err
	}
	page, err := f.store.Codes(ctx, text.Printable(after), limit)
	if errors.Is(err, db.ErrNotFound) {
		return page, invalid("%.40q does not continue a list of codes", after)
	}
	return page, err
}

// CancelCode ends a code, given by its id or as itself. Installations that used it keep working.
func (f *Fleet) CancelCode(ctx context.Context, actor, idOrCode string) error {
	id, err := f.store.CancelCode(ctx, actor, strings.TrimSpace(text.Printable(idOrCode)))
	if errors.Is(err, db.ErrNotFound) {
		return refusal{ErrNotFound, "there is no such code"}
	}
	if err == nil {
		f.audit(ctx, actor, "cancelled an enrolment code", slog.String("code", id))
	}
	return err
}
