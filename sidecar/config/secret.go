package config

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode"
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
		line = strings.TrimSpace(strings.TrimPrefix(line, byteOrderMark))
		if line != "" {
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
		if isComment(secret, len(secrets) == 1) {
			return errors.New("a secret file takes no comments, only one secret on each line; remove the comment, since anyone could guess it")
		}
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
	if err := Secret(text).check(); err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return Secret(strings.Join(Secret(text).Reveal(), "\n")), nil
}

// isComment reports whether a line is one that people write for each other. It
// would be a secret that anyone could guess. A random secret may start like a
// comment too, but it has no blanks.
func isComment(line string, alone bool) bool {
	if !strings.ContainsFunc(line, func(r rune) bool { return unicode.IsLetter(r) || unicode.IsDigit(r) }) && !alone {
		return true
	}
	if !strings.ContainsFunc(line, unicode.IsSpace) {
		return strings.HasPrefix(line, "#") && !alone
	}
	return commentStart.MatchString(line) || strings.HasSuffix(line, ":")
}

var commentStart = regexp.MustCompile(`^(#|;|//|/\*|--|<!--|%|(?i:rem)\s)`)
