package main

import (
	"strconv"
	"strings"

	"github.com/rowcast/rowcast/sidecar/config"
)

// withoutPasswords hides the password of any argument that a message quotes, as
// it does when a database's URL was given without --db, or to another flag.
func withoutPasswords(message string, args []string) string {
	for _, arg := range args {
		if _, value, found := strings.Cut(arg, "="); found && strings.HasPrefix(arg, "--") {
			arg = value
		}
		redacted := config.Redact(arg)
		message = strings.NewReplacer(strconv.Quote(arg), strconv.Quote(redacted), arg, redacted).Replace(message)
	}
	return message
}
