use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use data_encoding::BASE64URL_NOPAD;

use super::*;

#[tokio::test]
async fn expiry_and_revocation_hold_on_every_node() {
    let cluster = Cluster::start(3, &[]).await;
    cluster.settles_at(0, 3).await;
    let api = cluster.api(0);
    let create = async |expiry: Option<String>| {
        api.post("/host/pinion/keys", json!({"principal": "fleet", "roles": ["runner"], "expiresAt": expiry})).await
    };
    create(Some("2020-01-01T00:00:00Z".to_owned())).await.refused(400, "validation_error", &["expiresAt"]);
    let (brief, revoked) = (create(Some(in_ms(3_000))).await.expect(201), create(None).await.expect(201));
    let on = |node: usize, key: &Value| cluster.api(node).with_key(&text(&key["key"]));
    on(1, &revoked).get("/host/pinion/whoami").await.expect(200);
    api.send("DELETE", &format!("/host/pinion/keys/{}", text(&revoked["keyId"])), "").await.expect(204);
    until("the key has expired", async || (on(0, &brief).get("/v1/agents").await.status == 401).then_some(())).await;
    for node in 0..3 {
        for (key, code) in [(&revoked, "key_revoked"), (&brief, "key_expired")] {
            on(node, key).get("/metrics").await.refused(401, code, &[]);
            on(node, key).post("/host/pinion/pins", Api::pins_body("support", "k", 1)).await.refused(401, code, &[]);
        }
    }
    assert_eq!(api.audited("principal=fleet").await[0]["keyId"], brief["keyId"]);
}

fn token(key: &Ed25519KeyPair, header: Value, claims: &Value) -> String {
    let signed = [&header, claims].map(|part| BASE64URL_NOPAD.encode(part.to_string().as_bytes())).join(".");
    format!("{signed}.{}", BASE64URL_NOPAD.encode(key.sign(signed.as_bytes()).as_ref()))
}

#[tokio::test]
async fn a_companys_own_tokens_get_the_roles_of_their_groups() {
    let [key, forged] = [1, 2].map(|seed| Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let issuer = format!("http://{}", listener.local_addr().unwrap());
    let jwk =
        json!({"kty": "OKP", "crv": "Ed25519", "kid": "one", "x": BASE64URL_NOPAD.encode(key.public_key().as_ref())});
    let document = json!({"jwks_uri": format!("{issuer}/keys"), "keys": [{"kty": "unheard-of"}, jwk]});
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(async move || axum::Json(document))).into_future());
    let mut node = Node::start(&[
        "--oidc-issuer",
        &issuer,
        "--oidc-audience",
        "pinion",
        "--oidc-roles",
        "eng=deployer,sre=operator,Admins=admin",
    ])
    .await;

    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let claims =
        json!({"iss": issuer, "aud": "pinion", "sub": "ann@example.org", "exp": now + 600, "groups": ["eng", "lunch"]});
    let header = json!({"alg": "EdDSA", "kid": "one"});
    let ann = node.api.with_key(&token(&key, header.clone(), &claims));
    let me = ann.get("/host/pinion/whoami").await.expect(200);
    assert_eq!(me["roles"], json!(["deployer"]));
    ann.deploy("support", "1.0.0", 100, None).await;
    ann.post("/host/pinion/keys", json!({})).await.expect(403);
    let entries = node.api.audited("action=agent.publish").await;
    assert!(entries[0]["principal"] == me["principal"] && !json!(entries).to_string().contains("example.org"));

    for (claim, value, status, why) in [
        ("aud", json!("another"), 401, "audience"),
        ("aud", Value::Null, 401, "aud"),
        ("iss", json!("https://example.org"), 401, "issuer"),
        ("exp", json!(now - 5), 401, "expired"),
        ("exp", json!(now + 900_000), 401, "oidc_token_time allows 100800 s"),
        ("nbf", json!(now + 300), 401, "not valid yet"),
        ("groups", json!(["lunch"]), 403, "mapped to a role"),
        ("groups", json!("Printer Admins"), 403, "mapped to a role"),
    ] {
        let mut claims = claims.clone();
        claims[claim] = value;
        assert_contains(
            &text(
                &node.api.with_key(&token(&key, header.clone(), &claims)).get("/v1/agents").await.expect(status)["message"],
            ),
            &[why],
        );
    }
    for (key, header) in [
        (&forged, header.clone()),
        (&key, json!({"alg": "none"})),
        (&key, json!({"alg": "HS256", "kid": "one"})),
        (&key, json!({"alg": "EdDSA", "kid": "two"})),
    ] {
        node.api.with_key(&token(key, header, &claims)).get("/v1/agents").await.refused(
            401,
            "unauthenticated",
            &["token"],
        );
    }

    node.arguments.extend(["--oidc-claim".to_owned(), "scope".to_owned()]);
    node.crash_and_restart().await;
    let mut scoped = claims.clone();
    scoped["scope"] = json!("openid sre");
    let me = node.api.with_key(&token(&key, header, &scoped)).get("/host/pinion/whoami").await.expect(200);
    assert_eq!(me["roles"], json!(["operator"]));
}
