package server

import (
	"fmt"
	"io"
	"strings"
)

func (a *app) printBanner(w io.Writer, url string) {
	settings := a.settings
	var text strings.Builder
	fmt.Fprintf(&text, "\ncouchgate %s is serving at %s\n", a.version, url)
	fmt.Fprintf(&text, "  Store:    %s\n", a.store)
	if settings.Dev {
		fmt.Fprintf(&text, "  Demo:     %s/__demo/\n", url)
	}
	if settings.UsersAPI {
		fmt.Fprintf(&text, "  Console:  %s/__console/\n", url)
	}
	if len(settings.Apps)+len(settings.SelfService)+len(settings.SharedDBs) == 0 {
		text.WriteString("\nThere is no database to sync yet. Name one with --app.\n")
	}
	if settings.Dev {
		fmt.Fprintf(&text, "\nWARNING: %s\n", devWarning)
		fmt.Fprintf(&text, "\nGet a token, and read the new user's tenant:\n\n%s\n", firstCommand(url))
	}
	_, _ = fmt.Fprintln(w, text.String()) // A closed terminal is no reason to stop serving.
}

// firstCommand needs only curl and a POSIX shell, which cuts the token out of {"token":"…"}.
func firstCommand(url string) string {
	curl := "curl -sS"
	if strings.HasPrefix(url, "https:") {
		curl += "k" // The certificate is not for this address.
	}
	if strings.Contains(url, "[") {
		curl += "g"
	}
	return fmt.Sprintf(`  TOKEN=$(%[1]s '%[2]s/__dev/token' -H 'Content-Type: application/json' -d '{"sub":"alice","name":"Alice"}')
  TOKEN=${TOKEN#*'"token":"'}; TOKEN=${TOKEN%%%%'"'*}
  %[1]s '%[2]s/__tenants' -H "Authorization: Bearer $TOKEN"`, curl, url)
}
