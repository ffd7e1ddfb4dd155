package restapi

import (
	"errors"
	"log/slog"
	"net/http"

	"github.com/certloop/certloop/state/db"
	"github.com/certloop/certloop/state/model"
)

// codeOverBudget is the one error that acme-dns clients get with its detail. acme-dns has none like it.
const codeOverBudget = "over_budget"

// spend counts tokens against the budget, if there is one, before they are published.
func (a *api) spend(r request, i db.Installation, tokens []db.Token, purpose db.Purpose) error {
	if a.Budget == (model.Budget{}) {
		return nil
	}
	err := a.Store.Fleet().Spend(r.Context(), a.Budget, i.ID, tokens, purpose)
	over, ok := errors.AsType[*db.OverBudgetError](err)
	if !ok {
		return err
	}
	a.audit(r, "told to wait for the budget", i, slog.String("reason", over.Error()))
	return refuse(http.StatusTooManyRequests, over.Error()).withCode(codeOverBudget).retryIn(over.Retry)
}
