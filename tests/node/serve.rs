use std::{fs, os::unix::fs::PermissionsExt};

use crate::support::*;

#[tokio::test]
async fn a_start_that_cannot_work_says_why_in_one_line() {
    let mut node = Node::start(&[]).await;
    let (folder, port) = (node.folder.path().to_owned(), node.port);
    let serve = async |arguments: &str| {
        pinion(&folder, &[], &format!("serve {arguments}").split(' ').collect::<Vec<_>>()).await.refusal()
    };
    let anywhere = "--listen 127.0.0.1:0 --data";
    assert_contains(
        &serve(&format!("--listen 127.0.0.1:{port} --data other")).await,
        &[&port.to_string(), "in use", "--listen"],
    );
    assert_contains(&serve(&format!("{anywhere} data")).await, &["data", "locked"]);
    assert_contains(&serve(&format!("{anywhere} new --peer-listen 127.0.0.1:0")).await, &["--join", "--bootstrap"]);
    assert_contains(
        &serve(&format!("{anywhere} new --peer-listen 127.0.0.1:0 --join 127.0.0.1:{port}")).await,
        &["PINION_CLUSTER_SECRET"],
    );
    assert_contains(&serve(&format!("{anywhere} new --tls-cert none.pem --tls-key none.pem")).await, &["none.pem"]);

    node.stop().await;
    fs::remove_dir_all(node.data().join("log")).unwrap();
    fs::remove_dir_all(node.data().join("store-1")).unwrap();
    assert_contains(&node.fails_to_start().await, &["log", "missing"]);
    fs::write(node.data().join("node.json"), r#"{"format": 99, "shape": "unknown"}"#).unwrap();
    assert_contains(&serve(&format!("{anywhere} data")).await, &["format 99", "upgrade"]);
}

#[tokio::test]
async fn a_bad_configuration_file_names_the_key() {
    let folder = tempfile::tempdir().unwrap();
    for (file, parts) in [
        ("seed = 1\nretenton = \"1d\"\n", &["line 2", "retenton", "retention"][..]),
        ("seed = 1\nseed = 2\n", &["line 2", "seed", "duplicate"]),
        ("[tenant_rate]\nacme = 5\n", &["line 1", "tenant_rate"]),
        ("[tenant_rates]\nacme = \"fast\"\n", &["line 2", "acme"]),
        ("retention = 14\n", &["retention", "\"14d\""]),
    ] {
        fs::write(folder.path().join("pinion.toml"), file).unwrap();
        assert_contains(&pinion(folder.path(), &[], &["serve", "--config", "pinion.toml"]).await.refusal(), parts);
    }
    assert!(!folder.path().join("pinion-data").exists());
}

#[tokio::test]
async fn flags_beat_variables_which_beat_the_file() {
    let mut node = Node::new(&["--webhook-attempts", "3"]);
    let file = node.folder.path().join("pinion.toml");
    fs::write(&file, "\u{feff}webhook_attempts = 1\r\nretention = \"1d\"\r\nhost_id = \"from-file\"\r\n").unwrap();
    node.variables.extend(
        [("PINION_CONFIG", file.to_str().unwrap()), ("PINION_WEBHOOK_ATTEMPTS", "2"), ("PINION_RETENTION", "2d")]
            .map(|(name, value)| (name, value.to_owned())),
    );
    node.up().await;
    let discovery = node.api.with("openwop-version", "2").get("/.well-known/openwop").await.expect(200);
    assert_eq!(
        (&discovery["webhooks"]["retryPolicy"]["maxAttempts"], &discovery["replay"]["retention"]["days"]),
        (&json!(3), &json!(2))
    );
    node.api.deploy("support", "1.0.0", 100, None).await;
    let run = text(&node.api.pin("support", "k").await["runId"]);
    assert_eq!(node.api.get(&format!("/v1/runs/{run}/ancestry")).await.expect(200)["hostId"], "from-file");
}

#[tokio::test]
async fn a_new_node_generates_private_secrets_and_keeps_them() {
    let mut node = Node::new(&[]);
    node.variables.retain(|(name, _)| *name == "PINION_MIN_FREE_DISK");
    node.up().await;
    for file in ["admin.key", "cluster.secret"] {
        assert_eq!(fs::metadata(node.data().join(file)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    let admin = node.api.with_key(fs::read_to_string(node.data().join("admin.key")).unwrap().trim());
    node.crash_and_restart().await;
    admin.get("/host/pinion/keys").await.expect(200);
    assert!(!node.output().contains(&admin.key));
}

#[tokio::test]
async fn the_public_port_speaks_tls_from_configured_files() {
    let mut node = Node::new(&[]);
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let [certificate, key] =
        [("cert.pem", issued.cert.pem()), ("key.pem", issued.signing_key.serialize_pem())].map(|(name, pem)| {
            let path = node.folder.path().join(name);
            fs::write(&path, pem).unwrap();
            path.to_str().unwrap().to_owned()
        });
    node.variables.extend([("PINION_TLS_CERT", certificate), ("PINION_TLS_KEY", key)]);
    node.spawn();
    node.logged("ready").await;
    assert!(node.api.try_get("/healthz").await.is_none(), "plain HTTP was answered");
    node.api.url = node.api.url.replace("http:", "https:");
    assert_contains(&node.cli("publish support 1.0.0 --ca-cert cert.pem").await.ok(), &["draft"]);
    node.cli("status").await.refusal();
}

#[tokio::test]
async fn a_node_that_is_told_to_stop_while_it_starts_stops_cleanly() {
    let nobody = format!("127.0.0.1:{}", free_port());
    for arguments in [&[][..], &["--peer-listen", "127.0.0.1:0", "--join", &nobody]] {
        let mut node = Node::new(arguments);
        node.spawn();
        until("it has begun to start", async || node.data().exists().then_some(())).await;
        node.stop().await;
        if arguments.is_empty() {
            node.up().await;
            node.api.deploy("support", "1.0.0", 100, None).await;
        }
    }
}

#[tokio::test]
async fn a_bad_network_setting_is_refused_without_showing_a_password() {
    let folder = tempfile::TempDir::new().unwrap();
    fs::write(folder.path().join("empty.pem"), "nothing").unwrap();
    for (flag, value, part) in [
        ("--forward-proxy", "socks5://me:secret@proxy:1080", "http://"),
        ("--no-proxy", "example.org", "needs --forward-proxy"),
        ("--outbound-ca", "empty.pem", "BEGIN CERTIFICATE"),
        ("--idle-time", "10ms", "1s to 24h"),
        ("--mcp-origins", "example.org", "https://"),
    ] {
        let refusal = pinion(folder.path(), &[], &["serve", flag, value]).await.refusal();
        assert!(refusal.contains(part) && !refusal.contains("secret"), "{refusal}");
    }
}
