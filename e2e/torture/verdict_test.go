package torture

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rowcast/rowcast/dbadapter"
	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/api"
)

// awaitVerdict judges a settled cluster. It tries for a while, because settling a conflict is
// itself a write, which may still be on its way.
func (c *cluster) awaitVerdict() {
	ctx, cancel := context.WithTimeout(context.Background(), *patience/4)
	defer cancel()
	var o outcome
	var findings []finding
	err := lab.Await(ctx, func() error {
		o = c.readOutcome()
		c.fates, findings = o.account(c.history.all())
		findings = slices.Concat(c.compareCopies(o), c.checkArchives(), c.checkParked(), findings)
		if len(findings) > 0 {
			return errors.New("the judge has findings")
		}
		return nil
	})
	if err != nil {
		c.t.Fatal(c.report(o, findings))
	}
}

// readOutcome reads the first site. compareCopies holds the others to it.
func (c *cluster) readOutcome() outcome {
	first := c.sites[0]
	o := outcome{
		purged:   c.upkeep.purge,
		receipts: c.receipts(first),
		balances: c.pairs(first, "SELECT id, balance FROM accounts"),
		contents: c.contents(first, tables...),
		log:      map[row][]api.Conflict{},
	}
	log, err := ask[api.Conflicts](c, first, "conflicts")
	c.check(err)
	for _, conflict := range log.Conflicts {
		if t := tableNamed(conflict.Table); t != nil {
			r := rowOf(t, conflict.Loser.Key)
			o.log[r] = append(o.log[r], conflict)
		}
	}
	return o
}

func rowOf(t *table, key api.Row) row {
	var parts []string
	for _, column := range t.key {
		value, _ := key.Get(column)
		if value.Kind == dbadapter.Int {
			parts = append(parts, fmt.Sprint(value.Int))
		} else {
			parts = append(parts, string(value.Bytes))
		}
	}
	return row{t, strings.Join(parts, "/")}
}

// compareCopies compares the receipts cell by cell, which names the row, and then the tables that have other columns whole.
func (c *cluster) compareCopies(o outcome) (findings []finding) {
	first := c.sites[0]
	for _, s := range c.sites[1:] {
		has := c.contents(s, tables...)
		for _, side := range []contents{o.contents, has} {
			for at := range side {
				if has[at] != o.contents[at] {
					findings = append(findings, finding{copiesDiffer, at.row, fmt.Sprintf("%v, between %s and %s", at, first.Name, s.Name)})
				}
			}
		}
		for _, name := range []string{"accounts", "receipts", items.name, sessions.name} {
			want, err := first.db.Table(c.patient(), name)
			c.check(err)
			got, err := s.db.Table(c.patient(), name)
			c.check(err)
			if diff := lab.Differ(want, got); diff != "" {
				findings = append(findings, finding{check: copiesDiffer, detail: fmt.Sprintf("%s, between %s and %s: %s", name, first.Name, s.Name, diff)})
			}
		}
	}
	return findings
}

// checkArchives wants each site to have the archived events, but for the partitions that it dropped.
func (c *cluster) checkArchives() (findings []finding) {
	for _, s := range c.sites {
		has := c.archived(s)
		for day := -archivedDays; day < 0; day++ {
			if !s.dropped[day] && has[int64(day)] != archivedRows {
				findings = append(findings, finding{check: archiveLost, detail: fmt.Sprintf("%s has %d events of day %d, want %d", s.Name, has[int64(day)], day, archivedRows)})
			}
		}
	}
	return findings
}

// checkParked wants no parked row: every node can hold every row, but for those of a partition
// that it dropped, which must not be sent back to it.
func (c *cluster) checkParked() (findings []finding) {
	for _, s := range c.sites {
		status, err := ask[api.Status](c, s, "status")
		c.check(err)
		if status.Parked == 0 {
			continue
		}
		log, err := ask[api.Conflicts](c, s, "conflicts")
		c.check(err)
		for _, parked := range log.Parked {
			findings = append(findings, finding{check: rowParked, detail: fmt.Sprintf("%s(%v) at %s: %s", parked.Table, parked.Key, s.Name, parked.Reason)})
		}
	}
	return findings
}
