package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rowcast/rowcast/internal/lab"
	"github.com/rowcast/rowcast/sidecar/api"
	nodeclient "github.com/rowcast/rowcast/sidecar/client"
)

const (
	phases = 2
	// operationsPerSecond is each table's mean rate.
	operationsPerSecond = 36
	// stagger keeps the edges, which share one machine, from queueing behind each other at every read.
	stagger = 2 * time.Millisecond
)

// A workload is tables that an origin writes and edges read, with habits that change between two phases.
type workload struct {
	name      string
	roundTrip time.Duration
	staleFor  time.Duration // the ttl, and the delay that lazy tolerates
	tables    []habits
}

type habits struct {
	name           string
	rows, rowBytes int
	words          bool // its values are drawn from a few words, and so compress
	phases         [phases]habit
}

// A habit's writes fall on any row. Its reads do too, or with a skew above 1 follow Zipf's law.
type habit struct{ writeShare, skew float64 }

// value begins with the row's revision.
func (t habits) value(random *rand.Rand, revision int) string {
	words := strings.Fields("depot north south loaded empty late early driver fuel stop route signed parcel gate km minutes")
	value := fmt.Appendf(nil, "%d ", revision)
	for len(value) < t.rowBytes {
		if t.words {
			value = fmt.Appendf(value, "%s=%d ", words[random.IntN(len(words))], random.IntN(10))
		} else {
			value = append(value, byte('a'+random.IntN(26)))
		}
	}
	return string(value)
}

// A driver runs a workload, and knows what each read should give.
type driver struct {
	workload
	origin *site
	edges  []*edge
	random []*rand.Rand // for each table

	mu        sync.Mutex
	revisions [][]int // the latest that has committed, by table and row
}

type edge struct {
	*site
	link   *lab.Proxy
	client *nodeclient.Client
	served []readCounts // by table, under driver.mu
}

type readCounts struct {
	reads, stale int
	took         time.Duration
}

// newDriver fills the workload's tables at the origin.
func newDriver(ctx context.Context, origin *site, w workload) (*driver, error) {
	d := &driver{workload: w, origin: origin}
	if err := origin.stop(ctx); err != nil {
		return nil, err
	}
	for i, t := range w.tables {
		d.random, d.revisions = append(d.random, rand.New(rand.NewPCG(uint64(i), 2334))), append(d.revisions, make([]int, t.rows))
		rows := make([]string, t.rows)
		for id := range rows {
			rows[id] = fmt.Sprintf("(%d, '%s')", id, t.value(d.random[i], 0))
		}
		if err := origin.exec(ctx, "CREATE TABLE "+t.name+" (id bigint PRIMARY KEY, v text)", "INSERT INTO "+t.name+" VALUES "+strings.Join(rows, ",")); err != nil {
			return nil, err
		}
	}
	return d, origin.start(ctx)
}

// settle waits for the edges, and checks that each row which they hold is the origin's.
func (d *driver) settle(ctx context.Context) error {
	for _, e := range d.edges {
		if _, err := e.client.Wait(ctx, patience); err != nil {
			return err
		}
	}
	for _, t := range d.tables {
		want, err := d.origin.db.Table(ctx, t.name)
		if err != nil {
			return err
		}
		for _, e := range d.edges {
			held, err := e.db.Table(ctx, t.name)
			if err != nil {
				return err
			} else if slices.ContainsFunc(held, func(row string) bool { return !slices.Contains(want, row) }) {
				return fmt.Errorf("the copies differ: node %s has a row of %s that the origin has not", e.name, t.name)
			}
		}
	}
	return nil
}

// run starts operations at random moments, whether or not the earlier reads have been answered.
func (d *driver) run(ctx context.Context, phase int, duration time.Duration) error {
	tasks, ctx := errgroup.WithContext(ctx)
	began := time.Now()
	for table, t := range d.tables {
		tasks.Go(func() error {
			random, habit := d.random[table], t.phases[phase]
			for at := time.Duration(0); at < duration && ctx.Err() == nil; at += time.Duration(random.ExpFloat64() / operationsPerSecond * float64(time.Second)) {
				time.Sleep(at - time.Since(began))
				id := random.IntN(t.rows)
				if random.Float64() < habit.writeShare {
					if err := d.write(ctx, table, id); err != nil {
						return err
					}
					continue
				}
				if habit.skew > 1 {
					id = int(rand.NewZipf(random, habit.skew, 1, uint64(t.rows-1)).Uint64())
				}
				for i, e := range d.edges {
					tasks.Go(func() error {
						time.Sleep(time.Duration(i) * stagger)
						return d.read(ctx, e, table, id)
					})
				}
			}
			return nil
		})
	}
	return tasks.Wait()
}

func (d *driver) revision(table, id int) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.revisions[table][id]
}

func (d *driver) write(ctx context.Context, table, id int) error {
	t, revision := d.tables[table], d.revision(table, id)+1
	err := d.origin.exec(ctx, fmt.Sprintf("UPDATE %s SET v = '%s' WHERE id = %d", t.name, t.value(d.random[table], revision), id))
	d.mu.Lock()
	defer d.mu.Unlock()
	d.revisions[table][id] = revision
	return err
}

// read is stale if it misses a write that had committed when it began.
func (d *driver) read(ctx context.Context, e *edge, table, id int) error {
	want, began := d.revision(table, id), time.Now()
	answer, err := e.client.Read(ctx, d.tables[table].name, api.ModeQuasi, strconv.Itoa(id))
	took := time.Since(began)
	if err != nil {
		return fmt.Errorf("read row %d of %s at node %s: %w", id, d.tables[table].name, e.name, err)
	}
	value, _ := answer.Row.Get("v")
	text, _, _ := strings.Cut(string(value.Bytes), " ")
	got, err := strconv.Atoi(text)
	d.mu.Lock()
	defer d.mu.Unlock()
	s := &e.served[table]
	s.reads, s.took = s.reads+1, s.took+took
	if got < want {
		s.stale++
	}
	return err
}

// A tally is all that an edge has done up to a moment.
type tally struct {
	at     time.Time
	bytes  int64
	tables []readCounts
}

func (d *driver) tallies() (all []tally) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, e := range d.edges {
		all = append(all, tally{time.Now(), e.link.Bytes(), slices.Clone(e.served)})
	}
	return all
}

func (t tally) reads() (n int) {
	for _, s := range t.tables {
		n += s.reads
	}
	return n
}

// since measures in the planner's terms, under its default weights: each figure is the sum of the tables'.
func (t tally) since(before tally) (p api.Prediction) {
	for i, s := range t.tables {
		reads := float64(max(s.reads-before.tables[i].reads, 1))
		p.ReadSeconds += (s.took - before.tables[i].took).Seconds() / reads
		p.StaleShare += float64(s.stale-before.tables[i].stale) / reads
	}
	p.BytesPerSecond = float64(t.bytes-before.bytes) / t.at.Sub(before.at).Seconds()
	p.Cost = 1000*p.ReadSeconds + 100*p.StaleShare + p.BytesPerSecond/1024
	return p
}
