package main

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"couchgate/acl/rules"
	"couchgate/internal/config"
	"couchgate/internal/protocol/dbname"
)

type rulesCommand struct {
	Test testRulesCommand `cmd:"" help:"Check each <app>.yaml in a folder, and run the cases in each <app>.test.yaml. It needs no server."`

	Publish publishRulesCommand `cmd:"" help:"Put the rules in a folder in force on every instance, even if they are older than those in force."`
}

type testRulesCommand struct {
	Dir string `arg:"" help:"The folder that serve gets as --rules."`
}

func (c *testRulesCommand) Run(out terminal) error {
	files, err := config.ReadRules(c.Dir, dbname.Legal)
	if err != nil {
		return err
	}
	if len(files) == 0 {
		return fmt.Errorf("%s holds no <app>.yaml", c.Dir)
	}
	passed, failed := 0, 0
	for _, file := range files {
		if file.CasesPath == "" {
			fmt.Fprintf(out.stdout, "%s is well-formed, and has no %s.test.yaml\n", file.Path, file.App)
			continue
		}
		cases, err := config.ReadRuleCases(file.CasesPath)
		if err != nil {
			return err
		}
		app, err := rules.Compile(file.Source)
		if err != nil {
			return err
		}
		for _, test := range cases {
			if runRuleCase(out.stdout, file, app, test) {
				passed++
			} else {
				failed++
			}
		}
	}
	fmt.Fprintf(out.stdout, "\n%d passed, %d failed\n", passed, failed)
	if failed > 0 {
		return errors.New("the rules do not do what their cases expect")
	}
	return nil
}

// runRuleCase prints a case's outcome with what decided it, and reports whether that is as expected.
func runRuleCase(out io.Writer, file config.RulesFile, app *rules.App, test config.RuleCase) bool {
	judge := app.For(test.Subject)
	var denial *rules.Denial
	if test.Operation == rules.Read {
		denial = judge.Read(test.Doc)
	} else {
		denial = judge.Write(test.Old, test.Doc, test.Now)
	}
	var mismatch string
	switch {
	case test.Allowed && denial != nil:
		mismatch = "expected allow"
	case !test.Allowed && denial == nil:
		mismatch = "expected deny"
	case denial != nil && test.Message != "" && test.Message != denial.Message:
		mismatch = fmt.Sprintf("expected the message %q", test.Message)
	}
	lines := explainVerdict(file.Source, test.Operation, denial)
	verdict := "ok"
	if mismatch != "" {
		verdict, lines = "FAIL", append(lines, mismatch)
	}
	fmt.Fprintf(out, "%-4s  %s, line %d: %s\n", verdict, file.CasesPath, test.Line, test.Name)
	for _, line := range lines {
		fmt.Fprintf(out, "      %s\n", strings.ReplaceAll(line, "\n", " "))
	}
	return mismatch == ""
}

func explainVerdict(source rules.Source, op rules.Operation, denial *rules.Denial) (lines []string) {
	switch {
	case denial == nil && len(source[op]) == 0:
		return []string{fmt.Sprintf("allowed: there is no %s rule", op)}
	case denial == nil:
		for _, requirement := range source[op] {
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
	return lines
}
