package sqlitec

/*
#include <stdlib.h>
#include "library.h"
*/
import "C"

import (
	"errors"
	"regexp"
	"unsafe"
)

// go-sqlite3 compiles FTS5 and the math functions into SQLite only under build
// tags, which a plain go install does not set. The application's own SQLite
// usually has both, so its schema may need what this program lacks.

var (
	hasFTS5 = compiledWith("ENABLE_FTS5")
	hasMath = compiledWith("ENABLE_MATH_FUNCTIONS")

	// These match what SQLite says of a statement that needs the missing part.
	needsFTS5 = regexp.MustCompile(`(?i)^no such module: fts5(vocab)?$`)
	needsMath = regexp.MustCompile(`(?i)\b(no such|unknown) function: ` +
		`(a?(sin|cos|tan)h?|atan2|ceil|ceiling|degrees|exp|floor|ln|log|log10|log2|mod|pi|pow|power|radians|sqrt|trunc)(\(\))?$`)
)

const tagsRemedy = "; install a released package, or build rowcast with -tags sqlite_fts5,sqlite_math_functions"

func compiledWith(option string) bool {
	name := C.CString(option)
	defer C.free(unsafe.Pointer(name))
	return C.sqlite3_compileoption_used(name) != 0
}

// BuiltWithTags reports whether SQLite has both FTS5 and the math functions.
func BuiltWithTags() bool { return hasFTS5 && hasMath }

// NeedsTags reports whether err would not have happened in a build with the tags.
// The text of such an error names the tags.
func NeedsTags(err error) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.needsTags
}

// blameTags adds the cause and the remedy to an error that a missing tag explains.
func (e *Error) blameTags() {
	switch {
	case !Has(e, Generic):
		return
	case !hasFTS5 && needsFTS5.MatchString(e.Message):
		e.Message += ", because this rowcast was built without SQLite's FTS5" + tagsRemedy
		e.needsTags = true
	case !hasMath && needsMath.MatchString(e.Message):
		e.Message += ", because this rowcast was built without SQLite's math functions" + tagsRemedy
		e.needsTags = true
	}
}
