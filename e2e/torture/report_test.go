package torture

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const (
	storiesPerCheck = 3
	logTailLines    = 25
)

// report counts the findings of each check, and tells the story of a few rows.
func (c *cluster) report(o outcome, findings []finding) string {
	byCheck := map[check][]finding{}
	for _, f := range findings {
		sameRow := func(other finding) bool { return f.row.table != nil && other.row == f.row }
		if !slices.ContainsFunc(byCheck[f.check], sameRow) {
			byCheck[f.check] = append(byCheck[f.check], f)
		}
	}
	var text strings.Builder
	for _, failed := range slices.Sorted(maps.Keys(byCheck)) {
		found := byCheck[failed]
		fmt.Fprintf(&text, "\nFAILED CHECK: %s (%d found)\n", failed, len(found))
		for _, f := range found[:min(len(found), storiesPerCheck)] {
			fmt.Fprintf(&text, "- %s\n", f.detail)
			if f.row.table != nil {
				text.WriteString(c.storyOf(o, f.row))
			}
		}
	}
	return text.String()
}

// storyOf lists a row's writes, its entries in the conflict log, and what each site has of it.
func (c *cluster) storyOf(o outcome, r row) string {
	var text strings.Builder
	for _, tx := range c.history.all() {
		for _, w := range tx.writes {
			if w.cell.row == r {
				fmt.Fprintf(&text, "    %v\n", w)
			}
		}
	}
	for _, entry := range o.log[r] {
		fmt.Fprintf(&text, "    logged at %s as %q: (%v) of %s at %s lost to (%v) of %s at %s\n", clock(entry.Found), entry.Kind,
			entry.Loser.Row, entry.Loser.Node, clock(entry.Loser.Time), entry.Winner.Row, entry.Winner.Node, clock(entry.Winner.Time))
	}
	text.WriteString("    now:")
	for _, s := range c.sites {
		has := c.contents(s, r.table)
		fmt.Fprintf(&text, " %s", s.Name)
		for _, column := range r.table.values {
			fmt.Fprintf(&text, " %d", has[cell{r, column}])
		}
		text.WriteString(";")
	}
	return text.String() + "\n"
}

func (c *cluster) tell(format string, args ...any) {
	c.story = append(c.story, clock(time.Now())+" "+fmt.Sprintf(format, args...))
}

func (c *cluster) tellFaults() {
	if c.t.Failed() {
		c.t.Logf("the faults were:\n%s", strings.Join(c.story, "\n"))
	}
}

// tellLog prints the end of a site's log after a failure. The purge reports too often to be kept in it.
func (c *cluster) tellLog(s *site) {
	if !c.t.Failed() {
		return
	}
	log := slices.DeleteFunc(strings.Split(s.Log(), "\n"), purgeReport.MatchString)
	c.t.Logf("the log of %s ends:\n%s", s.Name, strings.Join(log[max(0, len(log)-logTailLines):], "\n"))
	if *logDir == "" {
		return
	}
	name := fmt.Sprintf("%s-%s.log", filepath.Base(c.t.Name()), s.Name)
	if err := os.WriteFile(filepath.Join(*logDir, name), []byte(s.Log()), 0o600); err != nil {
		c.t.Error(err)
	}
}
