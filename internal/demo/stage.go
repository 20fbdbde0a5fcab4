package demo

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/api"
)

const indent = "     "

// stage is the cluster that the story plays on.
type stage struct {
	out               io.Writer
	lima, paris, ship site
	radio             *lab.Proxy // between ship and paris
}

// site is a database and its sidecar.
type site struct {
	*lab.Node
	db *lab.DB
}

func (s *stage) sites() []site { return []site{s.lima, s.paris, s.ship} }

func (s *stage) build(program, dir string) (err error) {
	secret := rand.Text()
	for name, site := range map[string]*site{"lima": &s.lima, "paris": &s.paris, "ship": &s.ship} {
		site.Node, err = lab.NewNode(program, dir, name, filepath.Join(dir, name+".db"))
		if err != nil {
			return err
		}
		site.Secret = secret
		site.db, err = lab.OpenDB(site.DB)
		if err != nil {
			return err
		}
	}
	s.radio, err = lab.NewProxy(s.paris.Addr())
	if err != nil {
		return err
	}
	s.lima.Peers, s.ship.Peers = []string{s.paris.Addr()}, []string{s.radio.Addr()}
	return nil
}

// close takes down as much as build has set up.
func (s *stage) close() (err error) {
	for _, site := range s.sites() {
		if site.Node != nil {
			site.Close()
		}
		if site.db != nil {
			err = errors.Join(err, site.db.Close())
		}
	}
	if s.radio != nil {
		s.radio.Close()
	}
	return err
}

func (s *stage) logs() string {
	var logs strings.Builder
	for _, site := range s.sites() {
		fmt.Fprintf(&logs, "\nThe log of %s:\n%s", site.Name, site.Log())
	}
	return logs.String()
}

type write struct {
	on  site
	sql string
}

// exec makes the writes one after the other, as each site's application.
func (s *stage) exec(ctx context.Context, writes ...write) error {
	for _, w := range writes {
		fmt.Fprintf(s.out, "%s%-6s %s\n", indent, w.on.Name+">", w.sql)
		if _, err := w.on.db.ExecContext(ctx, w.sql); err != nil {
			return err
		}
		time.Sleep(3 * time.Millisecond) // SQLite's clock cannot order writes within one millisecond
	}
	fmt.Fprintln(s.out)
	return nil
}

func (s *stage) showEqual(ctx context.Context, rows ...string) error {
	return s.show(ctx, rows, rows, rows)
}

// show waits until each site's menu has the rows given for it, and prints the menus side by side.
func (s *stage) show(ctx context.Context, want ...[]string) error {
	menus := make([][]string, len(want))
	err := lab.Await(ctx, func() (err error) {
		for i, site := range s.sites() {
			menus[i], err = site.db.Rows(ctx, "SELECT item, price FROM menu ORDER BY item")
			if err != nil {
				return fmt.Errorf("%s: %w", site.Name, err)
			}
			if !slices.Equal(menus[i], want[i]) {
				return fmt.Errorf("%s holds %q, not %q", site.Name, menus[i], want[i])
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	var columns [][]string
	for i, site := range s.sites() {
		column := []string{filepath.Base(site.DB), "---------"}
		for _, row := range menus[i] {
			item, price, _ := strings.Cut(row, "|")
			column = append(column, fmt.Sprintf("%-7s %s", item, price))
		}
		columns = append(columns, column)
	}
	printSideBySide(s.out, columns)
	return nil
}

func printSideBySide(out io.Writer, columns [][]string) {
	for row := 0; ; row++ {
		line := indent
		for _, column := range columns {
			cell := ""
			if row < len(column) {
				cell = column[row]
			}
			line += fmt.Sprintf("%-16s", cell)
		}
		line = strings.TrimRight(line, " ")
		if line == "" {
			return
		}
		fmt.Fprintln(out, line)
	}
}

// ask runs a rowcast command against the site's sidecar.
func (s site) ask(ctx context.Context, args ...string) (string, error) {
	result, err := s.Run(ctx, args...)
	if err == nil && result.Code != 0 {
		err = fmt.Errorf("rowcast %s on %s: %s", args[0], s.Name, result.Stderr)
	}
	return result.Stdout, err
}

// hasLoser checks that the site's conflict log holds this row and no other.
func (s site) hasLoser(ctx context.Context, row string) error {
	text, err := s.ask(ctx, "conflicts", "--json")
	if err != nil {
		return err
	}
	var log api.Conflicts
	if err := json.Unmarshal([]byte(text), &log); err != nil {
		return err
	}
	if len(log.Conflicts) != 1 || log.Conflicts[0].Loser.Row.String() != row {
		return fmt.Errorf("the conflict log of %s should hold just (%s), but is %s", s.Name, row, text)
	}
	return nil
}
