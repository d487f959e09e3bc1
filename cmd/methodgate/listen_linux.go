package main

import (
	"errors"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// listenConfig has the kernel end a connection whose client has acknowledged nothing for that long. Otherwise
// an HTTP stream to a client that has vanished would stay open at the gateway. Each accepted socket inherits
// the options from the listener, which spares it five system calls.
func listenConfig(silence time.Duration) net.ListenConfig {
	probeSeconds := int(min(max(silence/4, time.Second), time.Minute) / time.Second)
	control := func(_, _ string, socket syscall.RawConn) (err error) {
		controlErr := socket.Control(func(fd uintptr) {
			err = errors.Join(
				unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1),
				unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, probeSeconds),
				unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, probeSeconds),
				unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(min(silence, 24*time.Hour).Milliseconds())),
			)
		})
		return errors.Join(controlErr, err)
	}
	config := net.ListenConfig{KeepAlive: -1, Control: control}
	config.SetMultipathTCP(false) // whose sockets lack these options
	return config
}
