package sqlite

import (
	"slices"
	"strings"
)

// token is a word, a quoted name, a string or one mark of punctuation.
type token struct {
	text  string
	start int // offset in the statement
}

// tokenize splits SQL that SQLite has accepted, and leaves out its comments.
func tokenize(sql string) []token {
	var tokens []token
	for at := 0; at < len(sql); {
		rest, n := sql[at:], 1
		switch c := rest[0]; {
		case c <= ' ':
			at++
			continue
		case strings.HasPrefix(rest, "--"):
			at += lengthThrough(rest, 2, "\n")
			continue
		case strings.HasPrefix(rest, "/*"):
			at += lengthThrough(rest, 2, "*/")
			continue
		case c == '[':
			n = lengthThrough(rest, 1, "]")
		case c == '\'' || c == '"' || c == '`':
			for n = 0; n < len(rest) && rest[n] == c; {
				n = lengthThrough(rest, n+1, rest[:1])
			}
		case isWordByte(c):
			for n < len(rest) && isWordByte(rest[n]) {
				n++
			}
		}
		tokens = append(tokens, token{rest[:n], at})
		at += n
	}
	return tokens
}

func lengthThrough(s string, from int, closer string) int {
	if i := strings.Index(s[from:], closer); i >= 0 {
		return from + i + len(closer)
	}
	return len(s)
}

func isWordByte(c byte) bool {
	return c >= 0x80 || c == '_' || c == '$' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
}

func (t token) is(word string) bool { return strings.EqualFold(t.text, word) }

// isName reports whether the token is a word or a quoted name.
func (t token) isName() bool {
	first := t.text[0]
	return strings.IndexByte("\"[`", first) >= 0 || isWordByte(first) && (first < '0' || first > '9')
}

// unquoted is the name or the string that the token spells.
func (t token) unquoted() string {
	switch mark := t.text[:1]; mark {
	case "[":
		return strings.TrimSuffix(t.text[1:], "]")
	case "'", `"`, "`":
		return strings.ReplaceAll(strings.TrimSuffix(t.text[1:], mark), mark+mark, mark)
	}
	return t.text
}

// find returns the index at which tokens first have the words in a row, or -1.
func find(tokens []token, words ...string) int {
	for i := 0; i+len(words) <= len(tokens); i++ {
		if slices.EqualFunc(tokens[i:i+len(words)], words, token.is) {
			return i
		}
	}
	return -1
}

func has(tokens []token, words ...string) bool { return find(tokens, words...) >= 0 }

func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// foldName gives one spelling to names that SQLite takes as equal.
func foldName(name string) string {
	folded := []byte(name)
	for i, c := range folded {
		if 'A' <= c && c <= 'Z' {
			folded[i] = c | 0x20
		}
	}
	return string(folded)
}

// join spells each item and puts a separator between them.
func join[T any](items []T, separator string, spell func(i int, item T) string) string {
	parts := make([]string, len(items))
	for i, item := range items {
		parts[i] = spell(i, item)
	}
	return strings.Join(parts, separator)
}
