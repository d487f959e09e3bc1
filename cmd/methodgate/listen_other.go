//go:build !linux

package main

import (
	"net"
	"time"
)

// listenConfig has the kernel end an idle connection whose client has answered no probe for that long.
func listenConfig(silence time.Duration) net.ListenConfig {
	return net.ListenConfig{KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: silence / 4, Interval: silence / 4, Count: 3}}
}
