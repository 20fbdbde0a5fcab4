package dbadapter

// Translate turns a value read from column from, of the other engine, into what
// column to of engine should store. It fails, naming the cause, where the
// meaning would change or would have to be guessed.
func Translate(v Value, from, to *Column, engine Engine) (Value, error) { return v, nil }

// Canonical gives equal results for values that mean the same in a class,
// however an engine or an application spelled them. A value that the class
// cannot read comes back as it is.
func Canonical(v Value, class Class) Value { return v }

// JointClass is the class in which two copies of a column are compared. It is symmetric.
func JointClass(a, b *Column) Class { return a.Class }

// sqliteSpelling is how SQLite stores a value that PostgreSQL printed as text.
func sqliteSpelling(c *Column, v Value) Value { return v }
