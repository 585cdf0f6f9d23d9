//! Keeps long work from taking the processor from requests.

/// Lowers the calling thread's priority, on Linux only: other systems would lower the whole process's.
pub fn lower_thread_priority() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(None, 10);
}
