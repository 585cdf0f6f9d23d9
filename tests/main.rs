//! Tests of the real binary, over real sockets and disks.
#![cfg(unix)]

mod cluster;
mod federation;
mod governance;
mod limits;
mod load;
mod node;
mod openwop;
mod operating;
mod portability;
mod proxy;
mod rollout;
mod shapes;
mod source;
mod structure;
mod support;
mod upgrade;
