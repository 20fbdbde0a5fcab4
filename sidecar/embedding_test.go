package sidecar_test

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar"
	"github.com/rowcast/rowcast/sidecar/config"
)

func (s *shop) headOffice() sidecar.Options {
	return sidecar.Options{
		Config: config.Config{DB: filepath.Join(s.dir, "hq.db"), Node: "hq", Listen: "127.0.0.1:0", HTTP: "127.0.0.1:0", Peers: []string{s.node.PeerAddress()}},
		Logger: slog.New(slog.DiscardHandler),
	}
}

// startEmbedded starts a node, and waits until it and the shop hold each other's writes.
func startEmbedded(t *testing.T, o sidecar.Options) *sidecar.Node {
	t.Helper()
	node, err := sidecar.Start(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { node.Close() })
	awaitShop(t, node)
	return node
}

func awaitShop(t *testing.T, node *sidecar.Node) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	err := lab.Await(ctx, func() error {
		waited, err := node.Wait(ctx)
		if err == nil && !slices.Contains(waited.Members, "shop") {
			err = errors.New("the shop is not reached")
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestHooksSeeRemoteRowsOnlyAndParkedRowsReturn(t *testing.T) {
	shop := openShop()
	t.Cleanup(shop.close)
	var mu sync.Mutex
	var applied []sidecar.Change // kept past the call, as a program may
	o := shop.headOffice()
	o.OnApplied = func(changes []sidecar.Change) {
		mu.Lock()
		defer mu.Unlock()
		applied = append(applied, changes...)
	}
	o.Validate = func(change sidecar.Change) error {
		if quantity, _ := change.Row.Get("quantity"); quantity.Int < 0 {
			return errors.New("negative")
		}
		return nil
	}
	node := startEmbedded(t, o)
	hq, err := lab.OpenDB(o.Config.DB)
	if err != nil {
		t.Fatal(err)
	}
	defer hq.Close()
	want := func(parked int, quantities ...string) {
		t.Helper()
		awaitShop(t, node)
		rows, err := hq.Rows(t.Context(), "SELECT quantity FROM orders ORDER BY id")
		if got := node.Status(t.Context()).Parked; err != nil || got != parked || !slices.Equal(rows, quantities) {
			t.Fatalf("the quantities are %v (%v) with %d parked, want %v with %d", rows, err, got, quantities, parked)
		}
	}

	if _, err := hq.Exec("INSERT INTO orders VALUES (9, 'local', -9)"); err != nil {
		t.Fatal(err)
	}
	shop.exec("INSERT INTO orders VALUES (1, 'tea', 1), (2, 'rice', -2), (3, 'salt', -3)")
	want(2, "1", "-9")
	shop.exec("UPDATE orders SET quantity = 2 WHERE id = 2")
	want(1, "1", "2", "-9")

	node.Close()
	o.Validate = nil
	node = startEmbedded(t, o)
	want(0, "1", "2", "-3", "-9")

	mu.Lock()
	defer mu.Unlock()
	var told []string
	for _, change := range applied {
		told = append(told, change.Row.String())
	}
	if want := []string{`id=1, item="tea", quantity=1`, `id=2, item="rice", quantity=2`, `id=3, item="salt", quantity=-3`}; !slices.Equal(told, want) {
		t.Errorf("OnApplied was told %q, want %q", told, want)
	}
}

func TestCloseLeavesNoGoroutine(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	shop := openShop()
	defer shop.close()
	o := shop.headOffice()
	o.Config.IDs = config.IDsStride
	node := startEmbedded(t, o)
	shop.exec("INSERT INTO orders VALUES (1, 'tea', 1)")
	awaitShop(t, node)

	// Nor does a start that fails, here because the database is taken.
	if second, err := sidecar.Start(t.Context(), o); err == nil {
		second.Close()
		t.Error("a second node started on the same database")
	}
	if err := node.Close(); err != nil {
		t.Error(err)
	}
}
