use std::{
    fs::{self, File},
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::atomic::{AtomicU32, Ordering},
};

use tempfile::TempDir;

use super::{Api, PATIENCE, until};

pub const KEY: &str = "the-admin-key-of-the-tests";
pub const SECRET: &str = "the-cluster-secret-of-the-tests";
pub const BINARY: &str = env!("CARGO_BIN_EXE_pinion");

/// Below the range that the system gives to outgoing connections, so that a restarted node finds
/// its port still free.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next = || (10_000 + (std::process::id() * 997 + NEXT.fetch_add(1, Ordering::Relaxed)) % 22_000) as u16;
    std::iter::repeat_with(next).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

fn without_settings(program: &str) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("PINION_") || name.starts_with("OTEL_")) {
        command.env_remove(name);
    }
    // No context of the person who runs the tests may count.
    command.stdin(Stdio::null()).env("XDG_CONFIG_HOME", "config");
    command
}

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Output {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.out, self.err);
        self.out
    }

    /// The one line in which it failed.
    #[track_caller]
    pub fn refusal(self) -> String {
        assert_eq!((self.code, self.err.lines().count()), (1, 1), "{self:?}");
        self.err
    }
}

/// Runs a command to its end.
pub async fn pinion(folder: &Path, variables: &[(&str, &str)], arguments: &[&str]) -> Output {
    run(BINARY, folder, variables, arguments).await
}

async fn run(binary: &str, folder: &Path, variables: &[(&str, &str)], arguments: &[&str]) -> Output {
    let mut command = tokio::process::Command::from(without_settings(binary));
    let output =
        command.current_dir(folder).args(arguments).envs(variables.iter().copied()).kill_on_drop(true).output();
    // The demo and long loads keep the processor busy, and share it with the other tests.
    let output = tokio::time::timeout(5 * PATIENCE, output).await.expect("the command ends").unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Output { code: output.status.code().unwrap(), out, err }
}

/// A real `pinion serve`, killed when dropped.
pub struct Node {
    pub api: Api,
    pub port: u16,
    pub folder: TempDir,
    /// What the next start runs, and `cli` too.
    pub binary: String,
    pub arguments: Vec<String>,
    pub variables: Vec<(&'static str, String)>,
    /// The largest file that it may write, in blocks of 512 bytes.
    pub file_limit: Option<u64>,
    pub open_files: Option<u64>,
    child: Option<Child>,
}

impl Node {
    pub fn new(arguments: &[&str]) -> Self {
        let port = free_port();
        Self {
            api: Api::new(format!("http://127.0.0.1:{port}"), KEY),
            port,
            folder: TempDir::new().unwrap(),
            binary: BINARY.to_owned(),
            arguments: arguments.iter().map(ToString::to_string).collect(),
            variables: [("PINION_ADMIN_KEY", KEY), ("PINION_CLUSTER_SECRET", SECRET), ("PINION_MIN_FREE_DISK", "1MiB")]
                .map(|(name, value)| (name, value.to_owned()))
                .into(),
            file_limit: None,
            open_files: None,
            child: None,
        }
    }

    pub async fn start(arguments: &[&str]) -> Self {
        let mut node = Self::new(arguments);
        node.up().await;
        node
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn spawn(&mut self) {
        assert!(self.child.is_none());
        let log = File::options().create(true).append(true).open(self.folder.path().join("output")).unwrap();
        let limit = self.file_limit.map_or("unlimited".to_owned(), |blocks| blocks.to_string());
        let open_files = self.open_files.map(|most| format!("ulimit -n {most};")).unwrap_or_default();
        let mut command = without_settings("sh");
        // With the signal ignored, a write past the limit fails as it does on a full disk.
        command.args([
            "-c",
            &format!("trap '' XFSZ; ulimit -f {limit}; {open_files} exec \"$@\""),
            "sh",
            &self.binary,
            "serve",
        ]);
        command
            .args(["--listen", &format!("127.0.0.1:{}", self.port), "--data"])
            .arg(self.data())
            .args(&self.arguments);
        self.child =
            Some(command.envs(self.variables.clone()).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }

    pub async fn ready(&mut self) {
        until("the node is ready", async || {
            assert!(self.is_running(), "the node stopped");
            self.api.try_get("/readyz").await.filter(|answer| answer.status == 200)
        })
        .await;
    }

    pub async fn up(&mut self) {
        self.spawn();
        self.ready().await;
    }

    pub fn is_running(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| child.try_wait().unwrap().is_none())
    }

    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.pid().unwrap())])
                .status()
                .unwrap()
                .success()
        );
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
            self.clean_up_after(&child);
        }
    }

    pub async fn crash_and_restart(&mut self) {
        self.kill();
        self.up().await;
    }

    pub async fn exit(&mut self) -> ExitStatus {
        let status = until("the node exits", async || self.child.as_mut().unwrap().try_wait().unwrap()).await;
        self.clean_up_after(self.child.as_ref().unwrap());
        self.child = None;
        status
    }

    /// libfaketime leaves two files in memory for each process that it was loaded into.
    fn clean_up_after(&self, child: &Child) {
        if self.variables.iter().any(|(name, _)| name.starts_with("FAKETIME_")) {
            for name in ["faketime_shm", "sem.faketime_sem"] {
                let _ = fs::remove_file(format!("/dev/shm/{name}_{}", child.id()));
            }
        }
    }

    pub async fn stop(&mut self) {
        self.signal("TERM");
        assert!(self.exit().await.success());
    }

    /// Starts it, and returns the last line of the output with which it failed.
    pub async fn fails_to_start(&mut self) -> String {
        self.spawn();
        assert_eq!(self.exit().await.code(), Some(1));
        self.output().lines().last().unwrap().to_owned()
    }

    pub fn output(&self) -> String {
        fs::read_to_string(self.folder.path().join("output")).unwrap_or_default()
    }

    pub async fn logged(&self, part: &str) {
        until(&format!("the node logs {part:?}"), async || self.output().contains(part).then_some(())).await;
    }

    /// Runs a client command against this node. Its words are split at spaces.
    pub async fn cli(&self, line: &str) -> Output {
        let variables = [("PINION_URL", self.api.url.as_str()), ("PINION_KEY", KEY), ("PINION_CLUSTER_SECRET", SECRET)];
        run(&self.binary, self.folder.path(), &variables, &line.split(' ').collect::<Vec<_>>()).await
    }

    pub fn log_files(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.data().join("log")).unwrap().map(|entry| entry.unwrap().path());
        let mut files: Vec<_> =
            entries.filter(|path| path.extension().is_some_and(|extension| extension == "wal")).collect();
        files.sort();
        files
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
        let output = self.output();
        if std::thread::panicking() {
            let lines: Vec<_> = output.lines().collect();
            eprintln!("--- the node on port {} ---\n{}", self.port, lines[lines.len().saturating_sub(25)..].join("\n"));
        } else {
            let lines: Vec<_> = output.lines().chain([""]).collect();
            let is_unasked =
                |pair: &[&str]| pair[0].contains("panicked at") && !pair[1].starts_with("PINION_CRASH names");
            assert!(!lines.windows(2).any(is_unasked), "{output}");
        }
    }
}
