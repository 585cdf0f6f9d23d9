//! Tests of the real binary, over real sockets and disks.
#![cfg(unix)]

mod cluster;
mod estate;
mod federation;
mod governance;
mod node;
mod openwop;
mod rollout;
mod support;
