package rpc

// Error is an error that crosses a call. Whatever error a handler returns, its caller gets
// an Error with the same text.
//
// To let a caller branch on a failure, declare it as a constant of this type. The handler
// returns the constant itself, not wrapped, and the caller tests for it with errors.Is.
// The text is what travels, also to and from released nodes, so never reword such a constant.
type Error string

func (e Error) Error() string { return string(e) }
