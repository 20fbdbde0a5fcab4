package merge

// merge: row is the default. Of two versions the later wins whole, so the result is
// always a row that some application wrote.

func init() { register(Policy{Name: "row"}) }
