package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/tidwall/gjson"

	"couchgate/acl/rules"
	"couchgate/acl/rules/merge"
	"couchgate/internal/rules/rulefile"
)

// caseOutcome is what happens to a case. lines say what decided it.
type caseOutcome struct {
	denial *rules.Denial
	result string
	lines  []string
}

// runRuleCase prints a case's outcome with what decided it, and reports whether that is as expected.
func runRuleCase(out io.Writer, file rulefile.File, app *rules.App, test rulefile.Case) bool {
	outcome := decideCase(app, test)
	var mismatch string
	switch denial := outcome.denial; {
	case test.Allowed && denial != nil:
		mismatch = "expected allow"
	case !test.Allowed && denial == nil:
		mismatch = "expected deny"
	case denial != nil && test.Message != "" && test.Message != denial.Message:
		mismatch = fmt.Sprintf("expected the message %q", test.Message)
	case test.Result != "" && len(rules.Changed(test.Result, outcome.result)) > 0:
		mismatch = fmt.Sprintf("expected %s, which differs in %s", test.Result, strings.Join(rules.Changed(test.Result, outcome.result), ", "))
	}
	verdict, lines := "ok", outcome.lines
	if mismatch != "" {
		verdict, lines = "FAIL", append(lines, mismatch)
	}
	fmt.Fprintf(out, "%-4s  %s, line %d: %s\n", verdict, file.CasesPath, test.Line, test.Name)
	for _, line := range lines {
		fmt.Fprintf(out, "      %s\n", strings.ReplaceAll(line, "\n", " "))
	}
	return mismatch == ""
}

// decideCase takes the server's steps: the right to write, merging, stamps, and then the rule.
func decideCase(app *rules.App, test rulefile.Case) (o caseOutcome) {
	judge := app.For(test.Subject)
	docs := &caseDocuments{app: app, judge: judge, byID: test.Documents, judging: map[string]bool{}}
	decided := func(denial *rules.Denial) caseOutcome {
		o.denial, o.lines = denial, append(o.lines, explainVerdict(app.Source(), test.Operation, denial)...)
		return o
	}
	if test.Operation == rules.Read {
		docs.include(test.Doc)
		return decided(judge.Read(test.Doc, docs))
	}
	docs.include(test.Old)
	if denial := judge.Reach(test.Old, docs); denial != nil {
		return decided(denial)
	}
	doc := test.Doc
	if test.Base != "" {
		merged, err := merge.Merge(merge.Base{Doc: app.WithoutStamps(test.Base)}, app.WithoutStamps(doc), test.Old, app.Strategies())
		if err != nil {
			return caseOutcome{denial: &rules.Denial{Message: err.Error()}, lines: []string{"denied by merge: " + err.Error()}}
		}
		if doc = merged.Doc; len(merged.Overwrote) > 0 {
			o.lines = append(o.lines, "the edit overwrote "+strings.Join(merged.Overwrote, ", "))
		}
	}
	counters := map[string]int64{}
	next := func(key string) int64 {
		counters[key]++
		return counters[key]
	}
	var denial *rules.Denial
	if o.result, denial = judge.Stamp(test.Old, doc, test.Now, docs, next); denial != nil {
		return decided(denial)
	}
	if test.Base != "" || test.Result != "" || o.result != test.Doc {
		o.lines = append(o.lines, "the result is "+o.result)
	}
	return decided(judge.Write(test.Old, o.result, test.Now, docs))
}

func explainVerdict(source rules.Source, op rules.Operation, denial *rules.Denial) (lines []string) {
	switch {
	case denial == nil && len(*source.Rule(op)) == 0:
		return []string{fmt.Sprintf("allowed: there is no %s rule", op)}
	case denial == nil:
		for _, requirement := range *source.Rule(op) {
			lines = append(lines, fmt.Sprintf("allowed by %s: %s", op, requirement.Require))
		}
		return lines
	case denial.Require == "":
		return []string{"denied by the role: " + denial.Message}
	}
	lines = []string{fmt.Sprintf("denied by %s: %s", denial.Operation, denial.Require), "the user is told: " + denial.Message}
	if denial.Failure != nil {
		lines = append(lines, "the expression failed: "+denial.Failure.Error())
	}
	if len(denial.Missing) > 0 {
		lines = append(lines, fmt.Sprintf("not among the documents: %q", denial.Missing))
	}
	return lines
}

// caseDocuments answers lookups from a case's documents.
type caseDocuments struct {
	app   *rules.App
	judge *rules.Judge
	byID  map[string]string
	// judging has the ids whose verdict is being worked out. Meeting one again is a circle.
	judging map[string]bool
}

// include lets lookups find the stored document that a case is about, if it has an _id.
func (d *caseDocuments) include(doc string) {
	if id := gjson.Get(doc, "_id").Str; id != "" && d.byID[id] == "" {
		d.byID[id] = doc
	}
}

func (d *caseDocuments) Get(id string) (projected string, exists bool) {
	doc, exists := d.byID[id]
	return d.app.Project(doc), exists
}

func (d *caseDocuments) Readable(id string) (readable bool, lookups int) {
	projected, exists := d.Get(id)
	if !exists {
		return false, 0
	}
	if d.judging[id] {
		return false, rules.MaxLookups + 1
	}
	d.judging[id] = true
	defer delete(d.judging, id)
	readable, lookups, _ = d.judge.ReadClass(d.app.Class(projected), d)
	return readable, lookups
}
