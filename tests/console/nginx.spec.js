// The console as a company runs it: behind nginx, under a path, over HTTPS, with its own sign-in.

import { expect } from "@playwright/test";
import { execFileSync, spawn } from "node:child_process";
import { generateKeyPairSync, sign } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:http";

import { confirm, freePort, test } from "./host.js";

test.use({ ignoreHTTPSErrors: true });

async function startIssuer() {
  const { publicKey, privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
  const document = () => JSON.stringify({ jwks_uri: `${url}/keys`, keys: [publicKey.export({ format: "jwk" })] });
  const server = createServer((_, response) => response.end(document())).listen(0, "127.0.0.1");
  await once(server, "listening");
  const url = `http://127.0.0.1:${server.address().port}`;
  const claims = { iss: url, aud: "pinion", sub: "ann", exp: Math.floor(Date.now() / 1000) + 600, groups: ["eng"] };
  const signed = [{ alg: "RS256" }, claims]
    .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
    .join(".");
  return { server, url, token: `${signed}.${sign("sha256", Buffer.from(signed), privateKey).toString("base64url")}` };
}

/** It sends everything to the first node for as long as that answers. */
function startNginx(folder, port, [first, second], path) {
  const newKey =
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=127.0.0.1 -keyout key.pem -out cert.pem";
  execFileSync("openssl", newKey.split(" "), { cwd: folder, stdio: "ignore" });
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${folder};`);
  const settings = `daemon off; master_process off; pid ${folder}/pid; events {} http { ${temporary.join("")} access_log off;
    upstream nodes { server ${new URL(first.url).host}; server ${new URL(second.url).host} backup; }
    server { listen 127.0.0.1:${port} ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem;
      location /tools/pinion/ { proxy_pass http://nodes${path}; } location / { return 404; } } }`;
  writeFileSync(`${folder}/nginx.conf`, settings);
  return spawn("nginx", ["-e", "stderr", "-c", `${folder}/nginx.conf`], { stdio: "ignore" });
}

for (const [how, path] of [
  ["takes off", "/"],
  ["passes on", ""],
]) {
  test(`a token signs in behind an nginx that ${how} the path, and outlasts its node`, async ({ page, newCluster }) => {
    const [issuer, port] = [await startIssuer(), await freePort()];
    const root = `https://127.0.0.1:${port}/tools/pinion`;
    const nodes = await newCluster(
      "--public-url",
      root,
      "--oidc-issuer",
      issuer.url,
      "--oidc-audience",
      "pinion",
      "--oidc-roles",
      "eng=deployer",
    );
    const nginx = startNginx(nodes[2].folder, port, nodes, path);
    try {
      await nodes[0].rollOut([30, 50]);
      await expect(() => page.goto(`${root}/`)).toPass();
      await expect(page).toHaveURL(`${root}/console`);
      await page.getByLabel("API key or token").fill(issuer.token);
      await page.keyboard.press("Enter");
      await page.getByRole("link", { name: "Rollout of 2.0.0" }).click();
      await expect(page).toHaveURL(new RegExp(`^${root}/console/agents/support/rollouts/`));
      await page.reload();
      await expect(page.locator(".card").first()).toHaveCSS("border-radius", "10px");

      await nodes[0].kill();
      await expect(page.locator("#health")).toContainText("1 of 3 nodes not answering");
      await confirm(page, "Roll back the rollout", "go 100% to 1.0.0");
      await expect(page.locator(".heading .badge")).toHaveText("aborted");
      await page.getByRole("link", { name: "Audit" }).click();
      await expect(page.getByText(`pinion audit verify --url ${root}`)).toBeVisible();
      await expect(page.locator("td[data-label=Who]").first()).toContainText("oidc-");
    } finally {
      if (nginx.kill()) await once(nginx, "exit");
      issuer.server.close();
    }
  });
}
