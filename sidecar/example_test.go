package sidecar_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"
	"path/filepath"

	_ "github.com/mattn/go-sqlite3"

	"github.com/rowcast/rowcast/sidecar"
	"github.com/rowcast/rowcast/sidecar/client"
	"github.com/rowcast/rowcast/sidecar/config"
)

// A program runs a node of its own, and is told of the changes that arrive.
func ExampleStart() {
	shop := openShop()
	defer shop.close()

	arrived := make(chan sidecar.Change, 16)
	node, err := sidecar.Start(context.Background(), sidecar.Options{
		// The file does not exist yet, so the node creates the shop's tables in it.
		Config: config.Config{DB: filepath.Join(shop.dir, "hq.db"), Node: "hq", Listen: "127.0.0.1:0", HTTP: config.Off, Peers: []string{shop.node.PeerAddress()}},
		Logger: slog.New(slog.DiscardHandler),
		OnApplied: func(changes []sidecar.Change) {
			for _, change := range changes {
				arrived <- change
			}
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()

	shop.exec("INSERT INTO orders VALUES (1, 'tea', 3)")
	change := <-arrived
	fmt.Println(change.Table, change.Row)

	shop.exec("DELETE FROM orders")
	change = <-arrived
	fmt.Println(change.Table, change.Key, "deleted:", change.Row == nil)
	// Output:
	// orders id=1, item="tea", quantity=3
	// orders id=1 deleted: true
}

// A row that Validate refuses is parked with the reason, and the others are stored.
func ExampleStart_validate() {
	ctx, shop := context.Background(), openShop()
	defer shop.close()
	shop.exec("INSERT INTO orders VALUES (1, 'tea', 3), (2, 'rice', -5)")

	stored := make(chan []sidecar.Change, 16)
	node, err := sidecar.Start(ctx, sidecar.Options{
		Config: config.Config{DB: filepath.Join(shop.dir, "hq.db"), Node: "hq", Listen: "127.0.0.1:0", HTTP: "127.0.0.1:0", Peers: []string{shop.node.PeerAddress()}},
		Logger: slog.New(slog.DiscardHandler),
		Validate: func(change sidecar.Change) error {
			if quantity, ok := change.Row.Get("quantity"); ok && quantity.Int < 0 {
				return errors.New("the quantity is negative")
			}
			return nil
		},
		OnApplied: func(changes []sidecar.Change) { stored <- changes },
	})
	if err != nil {
		log.Fatal(err)
	}
	defer node.Close()

	for _, change := range <-stored {
		fmt.Println("stored:", change.Row)
	}
	conflicts, err := client.New(client.Options{Address: node.HTTPAddress()}).Conflicts(ctx, "orders")
	if err != nil {
		log.Fatal(err)
	}
	for _, parked := range conflicts.Parked {
		fmt.Println("parked:", parked.Row, "because", parked.Reason)
	}
	// Output:
	// stored: id=1, item="tea", quantity=3
	// parked: id=2, item="rice", quantity=-5 because the quantity is negative
}

// shop is another node, with its application.
type shop struct {
	dir  string
	db   *sql.DB
	node *sidecar.Node
}

func openShop() *shop {
	dir, err := os.MkdirTemp("", "shop")
	if err != nil {
		log.Fatal(err)
	}
	s, path := &shop{dir: dir}, filepath.Join(dir, "shop.db")
	s.db, err = sql.Open("sqlite3", path+"?_busy_timeout=60000")
	if err != nil {
		log.Fatal(err)
	}
	s.exec("CREATE TABLE orders(id INTEGER PRIMARY KEY, item TEXT, quantity INTEGER)")
	s.node, err = sidecar.Start(context.Background(), sidecar.Options{
		Config: config.Config{DB: path, Node: "shop", Listen: "127.0.0.1:0", HTTP: config.Off},
		Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		log.Fatal(err)
	}
	return s
}

func (s *shop) exec(statement string) {
	if _, err := s.db.Exec(statement); err != nil {
		log.Fatal(err)
	}
}

func (s *shop) close() {
	if err := errors.Join(s.node.Close(), s.db.Close(), os.RemoveAll(s.dir)); err != nil {
		log.Fatal(err)
	}
}
