package dbadapter

// scanner is the unread rest of a text.
type scanner []byte

func (s *scanner) skip(prefix string) bool {
	if len(*s) < len(prefix) || string((*s)[:len(prefix)]) != prefix {
		return false
	}
	*s = (*s)[len(prefix):]
	return true
}

// sign is 1 or -1, or 0 if there is none.
func (s *scanner) sign() int {
	switch {
	case s.skip("+"):
		return 1
	case s.skip("-"):
		return -1
	}
	return 0
}

func (s *scanner) digits() []byte {
	n := 0
	for n < len(*s) && '0' <= (*s)[n] && (*s)[n] <= '9' {
		n++
	}
	digits := (*s)[:n]
	*s = (*s)[n:]
	return digits
}

// field reads a prefix and then a number of exactly width digits, up to limit.
// If it fails it has read nothing.
func (s *scanner) field(prefix string, width, limit int) (n int, ok bool) {
	rest := *s
	if !rest.skip(prefix) || len(rest) < width {
		return 0, false
	}
	for _, b := range rest[:width] {
		if b < '0' || b > '9' {
			return 0, false
		}
		n = n*10 + int(b-'0')
	}
	if n > limit {
		return 0, false
	}
	*s = rest[width:]
	return n, true
}
