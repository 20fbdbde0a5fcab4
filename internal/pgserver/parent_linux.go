package pgserver

import "syscall"

// dieWithParent keeps a killed or panicking caller from leaving a server behind.
func dieWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGQUIT }
