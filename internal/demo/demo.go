// Package demo tells rowcast's story on three real sidecars, and checks every step of it in the
// real tables.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/rowcast/rowcast/internal/lab"
)

// The story takes a few seconds, so this much means that it is stuck.
const timeLimit = 2 * time.Minute

// Run plays the demo with the rowcast executable at program, and returns nil only if all that it
// told has happened. It leaves no process and no file behind.
func Run(ctx context.Context, program string, out io.Writer) (err error) {
	dir, err := os.MkdirTemp("", "rowcast-demo-")
	if err != nil {
		return err
	}
	s := &stage{out: out}
	defer func() { err = errors.Join(err, s.close(), os.RemoveAll(dir)) }()
	if err := s.build(program, dir); err != nil {
		return err
	}

	limited, cancel := context.WithTimeout(ctx, timeLimit)
	defer cancel()
	fmt.Fprintln(out, "Three SQLite files, each with a sidecar beside it:  lima <-> paris <-> ship")
	for i, step := range []struct {
		title string
		play  func(context.Context) error
	}{
		{"paris has a table. lima and ship start empty, and copy it.", s.join},
		{"Any node takes writes, in plain SQL.", s.write},
		{"The ship loses its link. Both sides write on, and both change the tea.", s.partition},
		{"The link is back. No write is missed, and the later price wins.", s.heal},
		{"The price that lost is kept in the conflict log.", s.showConflict},
	} {
		fmt.Fprintf(out, "\n%d. %s\n\n", i+1, step.title)
		if err := step.play(limited); ctx.Err() != nil {
			return errors.New("the demo was interrupted")
		} else if err != nil {
			return fmt.Errorf("step %d of the demo failed: %w\n%s", i+1, err, s.logs())
		}
	}
	fmt.Fprint(out, "\nVerified: the three files hold the same rows, and each node has the losing write.\n"+
		"To try it on a database of your own: rowcast run --help\n")
	return nil
}

func (s *stage) join(ctx context.Context) error {
	const schema = `CREATE TABLE menu(item TEXT PRIMARY KEY, price INTEGER);
		INSERT INTO menu VALUES ('coffee', 3), ('tea', 2)`
	if _, err := s.paris.db.ExecContext(ctx, schema); err != nil {
		return err
	}
	for _, site := range s.sites() {
		if err := site.Start(ctx); err != nil {
			return err
		}
	}
	return s.showEqual(ctx, "coffee|3", "tea|2")
}

func (s *stage) write(ctx context.Context) error {
	err := s.exec(ctx,
		write{s.lima, "INSERT INTO menu VALUES ('soup', 6)"},
		write{s.ship, "UPDATE menu SET price = 4 WHERE item = 'coffee'"})
	if err != nil {
		return err
	}
	return s.showEqual(ctx, "coffee|4", "soup|6", "tea|2")
}

func (s *stage) partition(ctx context.Context) error {
	s.radio.Cut()
	err := s.exec(ctx,
		write{s.lima, "UPDATE menu SET price = 5 WHERE item = 'tea'"},
		write{s.paris, "DELETE FROM menu WHERE item = 'soup'"},
		write{s.ship, "UPDATE menu SET price = 7 WHERE item = 'tea'"},
		write{s.ship, "INSERT INTO menu VALUES ('fish', 9)"})
	if err != nil {
		return err
	}
	ashore := []string{"coffee|4", "tea|5"}
	return s.show(ctx, ashore, ashore, []string{"coffee|4", "fish|9", "soup|6", "tea|7"})
}

func (s *stage) heal(ctx context.Context) error {
	s.radio.Heal()
	return s.showEqual(ctx, "coffee|4", "fish|9", "tea|7")
}

func (s *stage) showConflict(ctx context.Context) error {
	for _, site := range s.sites() {
		if err := lab.Await(ctx, func() error { return site.hasLoser(ctx, `item="tea", price=5`) }); err != nil {
			return err
		}
	}
	text, err := s.lima.ask(ctx, "conflicts")
	if err != nil {
		return err
	}
	fmt.Fprintf(s.out, "%slima$ rowcast conflicts\n", indent)
	for line := range strings.Lines(text) {
		fmt.Fprintln(s.out, strings.TrimRight(indent+line, " \n"))
	}
	return nil
}
