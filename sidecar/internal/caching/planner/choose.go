package planner

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// Weights are the costs of a millisecond of mean read time, of one per cent of
// stale reads, and of a KiB a second.
type Weights struct{ ReadTime, Stale, Bandwidth float64 }

// DefaultWeights count the three alike.
var DefaultWeights = Weights{ReadTime: 1, Stale: 1, Bandwidth: 1}

// Cost is the weighted sum. Less is better.
func (w Weights) Cost(p Prediction) float64 {
	return w.ReadTime*p.ReadTime.Seconds()*1000 + w.Stale*p.StaleShare*100 + w.Bandwidth*p.BytesPerSecond/1024
}

// Score is one strategy's result on a trace.
type Score struct {
	Strategy Strategy
	Prediction
	Cost float64
}

// Input is everything that the choice for one table depends on.
type Input struct {
	Events  []Event
	Model   Model
	Weights Weights
	// Allowed are the strategies to choose from; nil means all.
	Allowed []Strategy
	// Current has been the table's strategy for InForce. No switch is made before InForceMin.
	Current             Strategy
	InForce, InForceMin time.Duration
	// TableBytes is what making a full copy would transfer.
	TableBytes int64
	// Horizon is the time within which a switch must pay for itself; zero means DefaultHorizon.
	Horizon time.Duration
}

const (
	// DefaultHorizon is how long a workload is expected to last.
	DefaultHorizon = 10 * time.Minute
	// EventsMin is the shortest trace that is evidence for a switch.
	EventsMin = 50
	// A switch must save both this share of the cost and this amount. A smaller gain may be
	// noise.
	savingShareMin, savingMin = 0.2, 0.05
)

// Choice is the planner's verdict on one table.
type Choice struct {
	// Scores are those of the allowed strategies and the current one, cheapest first.
	Scores []Score
	// Best is the strategy that costs least, if the trace is long enough to tell. Next is the
	// one to use, once the cost of switching is counted.
	Best, Next Strategy
	Reason     string
}

// Score returns one strategy's, which is zero if it was not scored.
func (c Choice) Score(s Strategy) Score {
	if i := slices.IndexFunc(c.Scores, func(score Score) bool { return score.Strategy == s }); i >= 0 {
		return c.Scores[i]
	}
	return Score{}
}

// Choose scores the strategies, and says whether to switch.
func Choose(s Input) Choice {
	s.Current = cmp.Or(s.Current, Push)
	c := Choice{Next: s.Current}
	for i, strategy := range slices.Concat([]Strategy{s.Current}, Strategies) { // the current one wins ties
		if i == 0 || strategy != s.Current && (s.Allowed == nil || slices.Contains(s.Allowed, strategy)) {
			p := Replay(strategy, s.Events, s.Model)
			c.Scores = append(c.Scores, Score{strategy, p, s.Weights.Cost(p)})
		}
	}
	now := c.Scores[0]
	slices.SortStableFunc(c.Scores, func(a, b Score) int { return cmp.Compare(a.Cost, b.Cost) })
	best := c.Scores[0]
	c.Best = best.Strategy
	total := func(score Score) float64 { return score.Cost + s.switchCost(now, score) }
	next := slices.MinFunc(c.Scores, func(a, b Score) int { return cmp.Compare(total(a), total(b)) })
	switch {
	case len(s.Events) < EventsMin:
		c.Best = s.Current
		c.Reason = fmt.Sprintf("%d reads and writes are too few to judge by; it takes %d", len(s.Events), EventsMin)
	case best == now:
		c.Reason = fmt.Sprintf("%s costs least (%.2f)", now.Strategy, now.Cost)
	case now.Cost-total(next) < max(savingShareMin*now.Cost, savingMin):
		c.Reason = fmt.Sprintf("%s would cost %.2f against %.2f, which does not pay for a switch", best.Strategy, best.Cost, now.Cost)
	case s.InForce < s.InForceMin:
		c.Reason = fmt.Sprintf("%s would cost %.2f against %.2f, but %s stays for another %s", next.Strategy, next.Cost, now.Cost, now.Strategy, (s.InForceMin - s.InForce).Round(time.Second))
	default:
		c.Next = next.Strategy
		c.Reason = fmt.Sprintf("%s costs %.2f against %.2f for %s: reads take %s against %s, %.1f%% are stale against %.1f%%, and links carry %.1f KiB/s against %.1f",
			next.Strategy, next.Cost, now.Cost, now.Strategy, next.ReadTime.Round(time.Microsecond), now.ReadTime.Round(time.Microsecond),
			100*next.StaleShare, 100*now.StaleShare, next.BytesPerSecond/1024, now.BytesPerSecond/1024)
	}
	return c
}

// switchCost spreads a copy of the table over the horizon. Dropping a full copy
// is charged like making one, since that is what changing back would take.
func (s Input) switchCost(from, to Score) float64 {
	if from.Strategy.Full() == to.Strategy.Full() {
		return 0
	}
	return s.Weights.Cost(Prediction{BytesPerSecond: float64(s.TableBytes) / cmp.Or(s.Horizon, DefaultHorizon).Seconds()})
}
