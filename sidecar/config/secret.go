package config

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"
)

const (
	// Anyone who can reach a node can test guesses at its secret offline.
	secretLengthMin = 16
	hidden          = "xxxxx"
)

// Secret is a cluster secret or, while one replaces another, several on separate lines.
// It never shows in fmt, slog, JSON or YAML; Reveal is the way to its text.
type Secret string

// NewSecret draws a secret of at least 256 random bits.
func NewSecret() Secret { return Secret(rand.Text() + rand.Text()) }

// Reveal returns each secret without the blanks around it. The first is the current one.
func (s Secret) Reveal() []string {
	var secrets []string
	for _, line := range strings.FieldsFunc(string(s), func(r rune) bool { return r == '\n' || r == '\r' }) {
		if line = strings.TrimSpace(strings.TrimPrefix(line, byteOrderMark)); line != "" {
			secrets = append(secrets, line)
		}
	}
	return secrets
}

// String tells only whether there is a secret.
func (s Secret) String() string {
	if s == "" {
		return ""
	}
	return hidden
}

// Format prints String, whatever the verb.
func (s Secret) Format(f fmt.State, _ rune) { io.WriteString(f, s.String()) }

// MarshalText encodes String.
func (s Secret) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

func (s Secret) check() error {
	const remedy = "make one with `rowcast secret`"
	secrets := s.Reveal()
	if len(secrets) == 0 {
		return errors.New("there is no secret in it; " + remedy)
	}
	for _, secret := range secrets {
		if utf8.RuneCountInString(secret) < secretLengthMin {
			return fmt.Errorf("a secret of under %d characters is too short to be safe; %s", secretLengthMin, remedy)
		}
	}
	return nil
}

func readSecretFile(path string) (Secret, error) {
	text, err := readText(path)
	if err != nil {
		return "", err
	}
	// A comment would be taken for a secret, and one that others could guess.
	for _, line := range Secret(text).Reveal() {
		if line == "#" || strings.HasPrefix(line, "# ") {
			return "", fmt.Errorf("%s: a secret file takes no comments, only one secret on each line", path)
		}
	}
	if err := Secret(text).check(); err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return Secret(strings.Join(Secret(text).Reveal(), "\n")), nil
}

var (
	passwordParameter = regexp.MustCompile(`(?i)((?:^|[?&\s])(?:ssl)?password\s*=\s*)(?:'(?:\\.|[^'])*'|[^&]*)`)
	// Greedy, since a password that nobody escaped may hold an @ or a slash.
	passwordInURL = regexp.MustCompile(`(?s)^([^:]*:).*@`)
)

// Redact hides the passwords in a connection string, even in one that does not parse.
func Redact(db string) string {
	db = passwordParameter.ReplaceAllString(db, "${1}"+hidden)
	if scheme, rest, ok := cutScheme(db); ok {
		return scheme + "://" + passwordInURL.ReplaceAllString(rest, "${1}"+hidden+"@")
	}
	return passwordInURL.ReplaceAllString(db, "${1}"+hidden+"@")
}
