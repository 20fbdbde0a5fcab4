// Package fts5 gives every SQLite connection of the process the FTS5 module.
//
// An application's triggers may keep a full-text index, which rowcast's writes
// must keep too. go-sqlite3 compiles FTS5 only under a build tag, which a plain
// go install lacks, so this package compiles the same public-domain source.
package fts5

//go:generate sh extract.sh

/*
#cgo CFLAGS: -O1 -g0 -w
#cgo LDFLAGS: -lm
void rowcast_register_fts5(void);
*/
import "C"

import _ "github.com/mattn/go-sqlite3" // the library that the module plugs into

func init() { C.rowcast_register_fts5() }
