package transfer

import (
	"fmt"
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
)

// Report tells an operator how a transfer goes: findings on one stream, progress on another.
type Report struct {
	findings, progress io.Writer
	// bar is nil unless progress goes to a terminal. A log gets a line now and then.
	bar   *progressbar.ProgressBar
	shown time.Time
	unit  string
}

// NewReport returns a Report, which is for one goroutine.
func NewReport(findings, progress io.Writer) *Report {
	r := &Report{findings: findings, progress: progress, unit: "documents"}
	if file, ok := progress.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode()&os.ModeCharDevice != 0 {
			r.bar = progressbar.NewOptions(1, progressbar.OptionSetWriter(progress), progressbar.OptionShowCount(),
				progressbar.OptionSetDescription(r.unit), progressbar.OptionThrottle(100*time.Millisecond))
		}
	}
	return r
}

// Finding writes one line: a word for what happened, the quoted id, and why, with tabs between them.
func (r *Report) Finding(outcome, id, reason string) {
	r.Say("%s\t%q\t%s", outcome, id, reason)
}

// Say writes a line of prose among the findings.
func (r *Report) Say(format string, args ...any) {
	if r.bar != nil {
		_ = r.bar.Clear() // A terminal that is gone is no reason to stop.
	}
	fmt.Fprintf(r.findings, format+"\n", args...)
}

// CountIn names what Progress counts, if that is not documents.
func (r *Report) CountIn(unit string) {
	if r.unit = unit; r.bar != nil {
		r.bar.Describe(unit)
	}
}

// Progress says how many are done.
func (r *Report) Progress(done, total int) {
	total = max(total, done)
	switch {
	case total == 0:
	case r.bar != nil:
		r.bar.ChangeMax(total)
		_ = r.bar.Set(done)
	case done == total || time.Since(r.shown) >= time.Second:
		r.shown = time.Now()
		fmt.Fprintf(r.progress, "%d of %d %s (%d%%)\n", done, total, r.unit, 100*done/total)
	}
}
