package main

import (
	"errors"
	"fmt"

	"couchgate/acl/rules"
	"couchgate/internal/protocol/dbname"
	"couchgate/internal/rules/rulefile"
)

type rulesCommand struct {
	Test testRulesCommand `cmd:"" help:"Check each <app>.yaml in a folder, and run the cases in each <app>.test.yaml. It needs no server."`

	Push    pushRulesCommand    `cmd:"" help:"Say what the rules in a folder would change, and put them in force on every instance."`
	Explain explainRulesCommand `cmd:"" help:"Say why a member may or may not read a document."`
}

type testRulesCommand struct {
	Dir string `arg:"" help:"The folder that serve gets as --rules."`
}

func (c *testRulesCommand) Run(out terminal) error {
	files, err := rulefile.Read(c.Dir, dbname.Legal)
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
		cases, err := rulefile.ReadCases(file.CasesPath)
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
