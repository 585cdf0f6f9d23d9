"""Tokens as real issuers make them, signed by PyJWT."""

import time

import httpx2
import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from mcp.client.auth.utils import extract_resource_metadata_from_www_auth
from mcp.shared.auth import ProtectedResourceMetadata
from servers import until

GROUP = "CN=Release Managers,OU=Groups,DC=example,DC=org"


def new_key(algorithm):
    return rsa.generate_private_key(65537, 2048) if algorithm == "RS256" else ec.generate_private_key(ec.SECP256R1())


@pytest.fixture
def issuer(site, authority):
    issuer = site(None, authority.issue("issuer"))

    def publish(keys):
        kinds = {True: jwt.algorithms.RSAAlgorithm, False: jwt.algorithms.ECAlgorithm}
        listed = [
            kinds[isinstance(key, rsa.RSAPrivateKey)].to_jwk(key.public_key(), True) | {"kid": kid}
            for kid, key in keys.items()
        ]
        issuer.answer = {"jwks_uri": f"{issuer.url}/keys", "keys": listed}

    def token(key, algorithm, kid=None, **claims):
        now = int(time.time())
        usual = {"iss": issuer.url, "aud": "pinion", "sub": "ann", "iat": now, "exp": now + 600, "groups": [GROUP]}
        return jwt.encode(usual | {"jti": str(time.monotonic())} | claims, key, algorithm, kid and {"kid": kid})

    issuer.publish, issuer.token = publish, token
    issuer.flags = ["--oidc-issuer", issuer.url, "--oidc-audience", "pinion", "--outbound-ca", authority.file]
    issuer.flags += ["--oidc-roles", f"eng=deployer,{GROUP}=approver"]
    return issuer


def whoami(host, token):
    return httpx2.get(
        f"{host.url}/host/pinion/whoami", headers={"Authorization": f"Bearer {token}"}, trust_env=False, timeout=30
    )


@pytest.mark.parametrize("algorithm", ["RS256", "ES256"])
def test_tokens_work_through_rotation_and_an_outage(node, issuer, algorithm):
    host = node(*issuer.flags)
    first, second, third = (new_key(algorithm) for _ in range(3))

    def status(key, kid=None, **claims):
        return whoami(host, issuer.token(key, algorithm, kid, **claims)).status_code

    issuer.publish({"a": new_key("RS256"), "b": new_key("ES256"), "first": first})
    assert whoami(host, issuer.token(first, algorithm)).json()["roles"] == ["approver"]
    assert [status(first, "first"), status(first, "a"), status(second), status(first, aud="other")] == [
        200,
        401,
        401,
        401,
    ]
    assert status(first, exp=int(time.time()) + 86_700) == 200

    issuer.publish({"second": second})
    until(lambda: status(second) == 200)
    assert [status(second, "second"), status(first, "first")] == [200, 401]

    issuer.answer = None
    until(lambda: status(third, "third") == 503)
    assert status(second, "second") == 200


def test_a_node_starts_while_its_issuer_is_down_and_keeps_to_its_limit(node, issuer):
    host, key = node(*issuer.flags, "--oidc-token-time", "5m"), new_key("ES256")
    assert "sign-in service cannot be reached" in whoami(host, issuer.token(key, "ES256")).json()["message"]
    issuer.publish({"only": key})
    until(lambda: "oidc_token_time allows 300 s" in whoami(host, issuer.token(key, "ES256")).json()["message"])


def test_an_mcp_client_learns_where_to_sign_in(node, issuer):
    host, key = node(*issuer.flags), new_key("ES256")
    with httpx2.Client(trust_env=False) as http:
        refused = http.post(f"{host.url}/v1/mcp", json={})
        metadata = ProtectedResourceMetadata.model_validate_json(
            http.get(extract_resource_metadata_from_www_auth(refused)).text
        )
    assert (refused.status_code, str(metadata.resource)) == (401, f"{host.url}/v1/mcp")
    assert [str(server).rstrip("/") for server in metadata.authorization_servers] == [issuer.url]

    issuer.publish({"only": key})
    public = node(*issuer.flags, "--public-url", "https://pinion.example.org")
    token = issuer.token(key, "ES256", aud="https://pinion.example.org/v1/mcp")
    assert [whoami(each, token).status_code for each in (public, host)] == [200, 401]
