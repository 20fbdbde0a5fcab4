package config

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	unicodeenc "golang.org/x/text/encoding/unicode"
)

const (
	// Settings for ten thousand tables fit; a database named by mistake is not read whole.
	fileBytesMax  = 8 << 20
	byteOrderMark = "\uFEFF"
)

// readText reads a file as editors save it: UTF-8 or UTF-16, with or without a byte-order
// mark, and with any kind of line end.
func readText(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, fileBytesMax+1))
	if err != nil {
		return "", err
	}
	if len(data) > fileBytesMax {
		return "", fmt.Errorf("%s is over %d MiB; is it the right file?", path, fileBytesMax>>20)
	}
	if order, ok := utf16Order(data); ok {
		data, err = unicodeenc.UTF16(order, unicodeenc.UseBOM).NewDecoder().Bytes(data)
		if err != nil {
			return "", fmt.Errorf("%s: read as UTF-16: %w", path, err)
		}
	}
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimLeft(string(data), byteOrderMark))
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) || strings.ContainsFunc(line, isBinary) {
			return "", fmt.Errorf("%s, line %d: this is not UTF-8 or UTF-16 text; save the file as UTF-8", path, i+1)
		}
	}
	return text, nil
}

func isBinary(r rune) bool { return unicode.IsControl(r) && r != '\t' }

// utf16Order recognizes UTF-16 by its mark, or by the zero byte in a first ASCII character.
func utf16Order(data []byte) (unicodeenc.Endianness, bool) {
	switch {
	case len(data) < 2:
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}), data[0] == 0:
		return unicodeenc.BigEndian, true
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}), data[1] == 0:
		return unicodeenc.LittleEndian, true
	}
	return unicodeenc.BigEndian, false
}
