package server

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
	"time"

	eval "couchgate/acl/rules"
	"couchgate/internal/metrics"
	"couchgate/internal/rules"
)

// noteDenial counts a refused write or an expression that failed, and lists it in the console by its rule and line.
func (a *app) noteDenial(db rules.Database, denial *eval.Denial, refusedWrite bool) {
	rule := cmp.Or(string(denial.Operation), "role")
	kind := func() metrics.ErrorKind {
		kind := metrics.ErrorKind{Method: "RULE", Route: fmt.Sprintf("%s: %s, line %d", db.App, rule, denial.Line), Status: http.StatusForbidden, Name: "forbidden", Reason: denial.Message}
		if denial.Failure == nil {
			return kind
		}
		// With a status of their own, many of these push out no other errors.
		kind.Status, kind.Name, kind.Reason = http.StatusUnprocessableEntity, "expression_failed", "the expression failed; couchgate rules explain says why"
		// Any other failure may quote a document.
		if field, lacks := strings.CutPrefix(denial.Failure.Error(), "no such key: "); lacks && strings.Contains(denial.Require, "."+field) {
			kind.Reason = "the expression failed: there is no field " + field
		}
		return kind
	}
	list := func() { a.metrics.Errors.Add(metrics.RecentError{ErrorKind: kind(), At: time.Now()}) }
	report := func() {
		if !refusedWrite {
			a.log.Warn("read_rule_fails", "warning", "A read rule fails on some documents, which hides them.",
				"app", db.App, "tenant", db.Tenant, "line", denial.Line, "reason", kind().Reason)
		}
	}
	a.metrics.CountDenial(metrics.RuleDenial{App: db.App, Rule: rule, Line: denial.Line, Failed: denial.Failure != nil}, list, report)
}
