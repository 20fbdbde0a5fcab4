package bench

import (
	"context"
	"errors"
	"fmt"

	"github.com/rowcast/rowcast/internal/lab"
)

// secondKeys is where the second node's keys begin, when both write.
const secondKeys = 1 << 40

// subscriptions carry rows between two sites with PostgreSQL's logical replication, at its defaults.
type subscriptions struct {
	*cluster
	subscribers []*site
}

func (c *subscriptions) prepare(ctx context.Context) error {
	const publish = "CREATE PUBLICATION bench FOR TABLE kv"
	if !c.plan.twoWay {
		return c.sites[0].exec(ctx, publish)
	}
	// Each side publishes only its own keys, or rows would come back to where they were written.
	return errors.Join(
		c.sites[0].exec(ctx, fmt.Sprintf("%s WHERE (id < %d)", publish, int64(secondKeys))),
		c.sites[1].exec(ctx, fmt.Sprintf("%s WHERE (id >= %d)", publish, int64(secondKeys))))
}

func (c *subscriptions) join(ctx context.Context) error {
	if err := c.subscribe(ctx, c.sites[1], c.sites[0]); err != nil || !c.plan.twoWay {
		return err
	}
	return c.subscribe(ctx, c.sites[0], c.sites[1])
}

func (c *subscriptions) subscribe(ctx context.Context, s, source *site) error {
	err := s.exec(ctx, fmt.Sprintf("CREATE SUBSCRIPTION %s CONNECTION '%s' PUBLICATION bench WITH (copy_data = %t)",
		s.name, source.location, c.plan.preload > 0))
	if err == nil {
		c.subscribers = append(c.subscribers, s)
	}
	return err
}

func (c *subscriptions) settle(ctx context.Context) error {
	for _, s := range c.subscribers {
		err := awaitTrue(ctx, s.db, `SELECT EXISTS (SELECT FROM pg_stat_subscription WHERE subname = $1 AND received_lsn IS NOT NULL)
			AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srsubstate <> 'r')`, s.name)
		if err != nil {
			return fmt.Errorf("wait for the subscription to start: %w", err)
		}
	}
	return nil
}

func (c *subscriptions) pause(ctx context.Context) error {
	s := c.sites[1]
	if err := s.exec(ctx, "ALTER SUBSCRIPTION "+s.name+" DISABLE"); err != nil {
		return err
	}
	return awaitTrue(ctx, c.sites[0].db, "SELECT NOT active FROM pg_replication_slots WHERE slot_name = $1", s.name)
}

func (c *subscriptions) resume(ctx context.Context) error {
	return c.sites[1].exec(ctx, "ALTER SUBSCRIPTION "+c.sites[1].name+" ENABLE")
}

// whole is always true: a subscription applies its first copy, too, in one transaction.
func (c *subscriptions) whole(context.Context, *site) (bool, error) { return true, nil }

func (c *subscriptions) close(ctx context.Context) (err error) {
	for _, s := range c.subscribers {
		err = errors.Join(err, s.exec(ctx, "DROP SUBSCRIPTION "+s.name))
	}
	return err
}

func awaitTrue(ctx context.Context, db *lab.DB, query, argument string) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return lab.Await(ctx, func() error {
		var holds bool
		if err := db.QueryRowContext(ctx, query, argument).Scan(&holds); err != nil || holds {
			return lab.Final(err)
		}
		return errors.New("the subscription's worker has not followed")
	})
}
