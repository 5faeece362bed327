package rules

import (
	"cmp"
	"sync"
	"time"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/traits"
	"github.com/tidwall/gjson"

	"couchgate/internal/ident"
)

// Subject is what rules know of a user in a tenant. All of it is stored: none comes from a token.
type Subject struct {
	User   ident.UserID `json:"user,omitempty"`
	Role   ident.Role   `json:"role,omitempty"`
	Groups []string     `json:"groups,omitempty"`
	// Email is empty unless the address is verified.
	Email  string         `json:"email,omitempty"`
	Tenant ident.TenantID `json:"tenant,omitempty"`
	// Attributes is the user's and Metadata the tenant's. Each is a JSON object, or empty.
	Attributes string `json:"attributes,omitempty"`
	Metadata   string `json:"metadata,omitempty"`
}

// Judge applies an app's rules for one subject. It is safe for concurrent use.
type Judge struct {
	app     *App
	subject Subject
	// Most requests judge nothing, so these are computed on demand. values gives the variables user and tenant.
	values func() map[string]traits.Mapper
	inputs func() []string
}

// For returns the judge of what a subject may do.
func (a *App) For(subject Subject) *Judge {
	j := &Judge{app: a, subject: subject, values: sync.OnceValue(subject.values)}
	j.inputs = sync.OnceValue(j.readInputs)
	return j
}

func (s Subject) values() map[string]traits.Mapper {
	user := map[string]any{
		"id": types.String(s.User), "role": types.String(s.Role), "groups": append([]string{}, s.Groups...),
		"attributes": decode(gjson.Parse(cmp.Or(s.Attributes, "{}"))),
	}
	// An empty address would equal an empty field of a document, so the field is left out.
	if s.Email != "" {
		user["email"] = s.Email
	}
	tenant := map[string]any{"id": types.String(s.Tenant), "metadata": decode(gjson.Parse(cmp.Or(s.Metadata, "{}")))}
	return map[string]traits.Mapper{
		"user":   types.NewStringInterfaceMap(types.DefaultTypeAdapter, user),
		"tenant": types.NewStringInterfaceMap(types.DefaultTypeAdapter, tenant),
	}
}

// Denial says which requirement refused an operation.
type Denial struct {
	// Require is the expression that did not hold, in Operation's rule. Both are empty if the user's role decided.
	Operation Operation
	Require   string
	// Line is where the rules file has the requirement, or 0.
	Line int
	// Message is for the user.
	Message string
	// Failure is set if the expression failed, as on a missing field. It can quote a document, so users never see it.
	Failure error
	// Missing lists the ids that get or readable named, and that do not exist.
	Missing []string
}

// Reach decides whether the subject may try to change a document at all, given its winning
// revision, or "" if there is none. Nil allows. After a denial, nothing more may be told of the document.
func (j *Judge) Reach(old string, docs Documents) *Denial {
	if !j.subject.Role.AtLeast(ident.Member) {
		return &Denial{Message: "you may read this database, but not write to it"}
	}
	if old == "" {
		return nil
	}
	denial := j.Read(old, docs)
	if denial != nil {
		denial.Message = "you may not read this document, and so may not change it"
	}
	return denial
}

// Read decides whether the subject may read a document. Nil allows.
func (j *Judge) Read(doc string, docs Documents) *Denial {
	return j.apply(Read, "", doc, time.Time{}, docs)
}

// Write applies the create, update or delete rule to a write that replaces old with doc. Nil allows. It checks
// neither the role nor the right to read. old is empty if the document is being created, and doc if it is being deleted.
func (j *Judge) Write(old, doc string, now time.Time, docs Documents) *Denial {
	switch {
	case old == "":
		return j.apply(Create, old, doc, now, docs)
	case doc == "":
		return j.apply(Delete, old, doc, now, docs)
	}
	return j.apply(Update, old, doc, now, docs)
}

func (j *Judge) apply(op Operation, old, doc string, now time.Time, docs Documents) *Denial {
	rule := j.app.rules[op]
	if len(rule.expressions) == 0 {
		return nil
	}
	e := &evaluation{judge: j, uses: rule.uses, old: old, doc: doc, now: now, docs: docs}
	broken, failure := e.firstBroken(rule)
	if broken == nil {
		return nil
	}
	denial := broken.denial(op, failure)
	denial.Missing = e.missing()
	return denial
}

func (r *Requirement) denial(op Operation, failure error) *Denial {
	message := cmp.Or(r.Message, "the app's rules do not let you "+string(op)+" this document")
	return &Denial{Operation: op, Require: r.Require, Line: r.Line, Message: message, Failure: failure}
}

// ReadsEverything reports whether the read rule holds whatever the document is.
func (j *Judge) ReadsEverything() bool {
	rule := j.app.rules[Read]
	broken, _ := (&evaluation{judge: j, uses: rule.uses, isBlind: true}).firstBroken(rule)
	return broken == nil
}
