import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { execFileSync } from "node:child_process";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { Agent, request } from "node:https";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { until } from "../support/berth.ts";
import { gate, puppetSandbox } from "../support/puppet.ts";

const hasOpenssl = Bun.spawnSync(["sh", "-c", "openssl version"]).stdout.includes("OpenSSL 3");

describe.skipIf(!hasOpenssl)("a daemon with a certificate for a DNS name alone (needs OpenSSL 3)", () => {
  const SETTINGS = "tls: {cert_file: cert.pem, key_file: key.pem}\n";
  let box;
  let daemon;
  let port;
  const inHome = (name) => join(box.home, name);
  const configure = (more = "") => writeFileSync(inHome("config.yaml"), SETTINGS + more);
  const reloads = () => daemon.output.stderr.split("Reloaded the settings").length;

  async function loaded() {
    const [{ localUrl, secret }] = box.daemons();
    return (await (await fetch(`${localUrl}/engines/ps`, { headers: { "x-api-key": secret } })).json())[0];
  }

  function issue(name, names) {
    const signed = `-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=${names}`;
    const line = `req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=${name} -keyout ${name}.key -out ${name}.pem ${names ? signed : ""}`;
    execFileSync("openssl", line.trim().split(" "), { cwd: box.home, stdio: "ignore" });
  }

  function install(name) {
    cpSync(inHome(`${name}.pem`), inHome("cert.pem"));
    cpSync(inHome(`${name}.key`), inHome("key.pem"));
  }

  /** One chat by the certificate's name, on a new connection unless `agent` keeps one. */
  function chat(content, { agent = false, model = "a" } = {}) {
    const tls = { ca: readFileSync(inHome("ca.pem")), servername: "gpu.test", agent };
    const target = { host: "127.0.0.1", port, method: "POST", path: "/v1/chat/completions" };
    return new Promise((resolve, reject) => {
      request({ ...target, ...tls, headers: { host: `gpu.test:${port}` } }, async (response) => {
        const subject = response.socket.getPeerCertificate().subject?.CN;
        resolve({ subject, answer: JSON.parse(await text(response)).choices?.[0].message.content });
      })
        .on("error", reject)
        .end(JSON.stringify({ model, messages: [{ role: "user", content }] }));
    });
  }

  beforeAll(async () => {
    box = await puppetSandbox({ a: {} });
    issue("ca");
    for (const name of ["old", "new"]) issue(name, "DNS:gpu.test");
    issue("numeric", "IP:127.0.0.1");
    install("old");
    configure();
    daemon = await box.serve();
    port = new URL(daemon.url).port;
  });
  afterAll(() => box.dispose());

  test("its home's commands find it, whatever BERTH_HOST calls it", async () => {
    expect(await box.ok(["status"])).toStartWith(`Berth is running at https://gpu.test:${port}\n`);
    for (const BERTH_HOST of [undefined, `0.0.0.0:${port}`, `https://localhost:${port}`])
      expect(await box.ok(["run", "a", "say:hi"], { env: { BERTH_HOST } })).toBe("hi\n");
    expect(box.daemons()).toHaveLength(1);
  });

  test("the plain port behind TLS makes nobody a local caller", async () => {
    expect((await fetch(`${box.daemons()[0].localUrl}/v1/models`)).status).toBe(401);
  });

  test("SIGHUP replaces the certificate under load, and no request fails", async () => {
    const held = gate(box);
    const long = chat(`say:before ${held.order} say:after`);
    const { pid: worker } = await loaded();
    const agent = new Agent({ keepAlive: true });
    const seen = [];
    let isOver = false;
    async function client(options) {
      while (!isOver) seen.push(await chat("say:hi", options));
    }
    const clients = Promise.all([{}, {}, {}, {}, { agent }, { agent }].map(client));
    for (const name of ["new", "old", "new", "old", "new"]) {
      const [count, before] = [seen.length, reloads()];
      install(name);
      // As "killall -HUP berth" would.
      for (const pid of [daemon.pid, -worker]) process.kill(pid, "SIGHUP");
      await Promise.race([clients, until(() => reloads() > before && seen.length > count + 20)]);
      expect((await chat("say:hi")).subject).toBe(name);
    }
    isOver = true;
    await clients;
    agent.destroy();
    expect(new Set(seen.map(({ answer }) => answer))).toEqual(new Set(["hi"]));
    held.open();
    expect((await long).answer).toBe("beforeafter");
  });

  test("a reload takes new settings, names those that need a restart, and with a mistake changes nothing", async () => {
    configure("aliases: {nickname: a}\nmemory_limit: 1GiB\n");
    expect((await box.run(["reload"])).stderr).toContain("Restart it for the change to: memory_limit.");
    expect((await chat("say:hi", { model: "nickname" })).answer).toBe("hi");

    configure();
    cpSync(inHome("old.key"), inHome("key.pem"));
    expect(await box.run(["reload"])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("does not belong"),
    });
    configure("keep_alive: soon\n");
    daemon.child.kill("SIGHUP");
    await until(() => /Nothing was reloaded.*line 2/.test(daemon.output.stderr));
    expect(await chat("say:hi", { model: "nickname" })).toEqual({ subject: "new", answer: "hi" });
    configure();
  });

  test("another home is told what is wrong with the certificate, and never shown its own store", async () => {
    await using other = await puppetSandbox({ own: {} }, { BERTH_HOST: daemon.url });
    const list = (env) => other.run(["ls"], { env });
    const fails = (words) => ({ code: 1, stdout: "", stderr: expect.stringContaining(words) });
    const trusting = { BERTH_CA_FILE: inHome("ca.pem") };
    expect(await list(trusting)).toEqual(fails("is for DNS:gpu.test, and not for 127.0.0.1"));
    install("numeric");
    await box.ok(["reload"]);
    expect(await list()).toEqual(fails("issued by CN=ca, is not trusted here; set BERTH_CA_FILE"));
    expect(await list({ BERTH_HOST: `127.0.0.1:${port}` })).toEqual(fails("must start with https://"));
    expect((await list(trusting)).stdout).toMatch(/^a /m);
  });

  test("a client that leaves stops its answer, and one that stays gets its own through a shutdown", async () => {
    install("new");
    await box.ok(["reload"]);
    const held = gate(box, "last");
    const agent = new Agent();
    const [leaver, stayer] = [
      chat(held.order, { agent }).catch(() => "left"),
      chat(`${held.order} say:whole`),
    ];
    const active = async () => (await loaded()).active_requests;
    await until(async () => (await active()) === 2);
    agent.destroy();
    await until(async () => (await active()) === 1);
    const stopped = daemon.stop();
    await until(() => daemon.output.stderr.includes("Shutting down"));
    held.open();
    expect([await leaver, (await stayer).answer, (await stopped).code]).toEqual(["left", "whole", 0]);
  });
});
