// Package suggest finds the word that a user probably meant.
package suggest

import "strings"

// Nearest returns the candidate closest to word, ignoring case, or "" if none is close.
// Of equally close candidates the first wins.
func Nearest(word string, candidates []string) string {
	typed := []rune(strings.ToLower(word))
	// One slip in three letters is a typo; more is another word.
	best, bestDistance := "", max(1, len(typed)/3)+1
	for _, candidate := range candidates {
		if d := distance(typed, []rune(strings.ToLower(candidate))); d < bestDistance {
			best, bestDistance = candidate, d
		}
	}
	return best
}

// distance counts the insertions, deletions, replacements and swaps of neighbours from a to b.
func distance(a, b []rune) int {
	older, previous, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range a {
		older, previous, row = previous, row, older
		row[0] = i + 1
		for j := range b {
			replace := previous[j]
			if a[i] != b[j] {
				replace++
			}
			row[j+1] = min(replace, previous[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
	}
	return row[len(b)]
}
